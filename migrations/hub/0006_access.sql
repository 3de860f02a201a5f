-- The org chart, as HR last published it. lineage is the ids from the top down to its own, each with a line
-- feed after it. Those of its descendants lie between that and lineage_end.
CREATE TABLE positions (
    org_id      TEXT NOT NULL REFERENCES orgs,
    id          TEXT NOT NULL,
    title       TEXT NOT NULL,
    search_key  TEXT NOT NULL,
    department  TEXT,
    parent_id   TEXT,
    plant_id    TEXT,
    project     TEXT,
    country     TEXT,
    lineage     BYTEA NOT NULL,
    lineage_end BYTEA NOT NULL,
    PRIMARY KEY (org_id, id)
);
CREATE INDEX positions_by_lineage ON positions (org_id, lineage);
CREATE INDEX positions_by_parent ON positions (org_id, parent_id, id);

CREATE TABLE user_groups (
    id          TEXT PRIMARY KEY,
    org_id      TEXT NOT NULL REFERENCES orgs,
    name        TEXT NOT NULL,
    name_key    TEXT NOT NULL,
    external_id TEXT,
    created_at  BIGINT NOT NULL,
    modified_at BIGINT NOT NULL
);
CREATE INDEX user_groups_by_name ON user_groups (org_id, name_key);

CREATE TABLE group_members (
    group_id TEXT NOT NULL REFERENCES user_groups,
    user_id  TEXT NOT NULL REFERENCES users,
    PRIMARY KEY (group_id, user_id)
);
CREATE INDEX group_members_by_user ON group_members (user_id, group_id);

-- What SCIM said of a person. switched_off: it was SCIM that disabled them, so it may bring them back.
CREATE TABLE scim_profiles (
    user_id      TEXT PRIMARY KEY REFERENCES users,
    name_key     TEXT NOT NULL,
    external_id  TEXT,
    document     TEXT NOT NULL,
    switched_off BIGINT,
    deleted      BOOLEAN NOT NULL,
    modified_at  BIGINT NOT NULL
);
CREATE INDEX scim_profiles_by_name ON scim_profiles (name_key);
CREATE INDEX scim_profiles_by_external_id ON scim_profiles (external_id);

-- The roles in one app that a position or a group gives. holder_id is the id of either.
CREATE TABLE templates (
    org_id      TEXT NOT NULL REFERENCES orgs,
    holder_id   TEXT NOT NULL,
    holder      TEXT NOT NULL,
    app_id      TEXT NOT NULL REFERENCES apps,
    id          TEXT NOT NULL,
    roles       TEXT NOT NULL,
    passes_down BOOLEAN NOT NULL,
    set_by      TEXT,
    request_id  TEXT,
    set_at      BIGINT NOT NULL,
    PRIMARY KEY (org_id, holder_id, holder, app_id)
);
CREATE INDEX templates_by_app ON templates (app_id, org_id);

-- Withholds from one person what their position or groups give in an app. A null role or plant_id means any.
-- grant_id is the grant that replaces it, with which it ends.
CREATE TABLE exclusions (
    id         TEXT PRIMARY KEY,
    user_id    TEXT NOT NULL REFERENCES users,
    app_id     TEXT NOT NULL REFERENCES apps,
    role       TEXT,
    plant_id   TEXT,
    project    TEXT,
    country    TEXT,
    grant_id   TEXT,
    reason     TEXT NOT NULL,
    made_by    TEXT,
    made_at    BIGINT NOT NULL,
    expires_at BIGINT
);
CREATE INDEX exclusions_by_user ON exclusions (user_id);
CREATE INDEX exclusions_by_end ON exclusions (expires_at) WHERE expires_at IS NOT NULL;

-- When a person last lost all access to an app at a plant. Work under an earlier lease is held.
CREATE TABLE access_gaps (
    user_id  TEXT NOT NULL REFERENCES users,
    app_id   TEXT NOT NULL,
    plant_id TEXT NOT NULL,
    at       BIGINT NOT NULL,
    PRIMARY KEY (user_id, app_id, plant_id)
);

-- steps are the approvers in order, each with their decision once it is made. fingerprint recognises a repeat.
CREATE TABLE requests (
    id           TEXT PRIMARY KEY,
    org_id       TEXT NOT NULL REFERENCES orgs,
    app_id       TEXT NOT NULL REFERENCES apps,
    kind         TEXT NOT NULL,
    subject      TEXT NOT NULL,
    fingerprint  BYTEA NOT NULL,
    summary      TEXT NOT NULL,
    reason       TEXT,
    requester_id TEXT NOT NULL REFERENCES users,
    steps        TEXT NOT NULL,
    status       TEXT NOT NULL,
    created_at   BIGINT NOT NULL,
    settled_at   BIGINT
);
CREATE INDEX requests_by_org ON requests (org_id, id);
CREATE INDEX requests_by_status ON requests (status, org_id, id);
CREATE INDEX requests_by_app ON requests (app_id, id);
CREATE INDEX requests_by_requester ON requests (requester_id, id);
CREATE INDEX requests_by_fingerprint ON requests (fingerprint);

-- What the hub has told a person, in its pages and by email.
CREATE TABLE messages (
    id      TEXT PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES users,
    title   TEXT NOT NULL,
    body    TEXT NOT NULL,
    link    TEXT NOT NULL,
    at      BIGINT NOT NULL,
    is_read BOOLEAN NOT NULL
);
CREATE INDEX messages_by_user ON messages (user_id, id);
CREATE INDEX messages_by_age ON messages (at);

-- For API tokens and service tokens alike. day is when that UTC day began.
CREATE TABLE token_usage (
    token_id     TEXT NOT NULL,
    day          BIGINT NOT NULL,
    calls        BIGINT NOT NULL,
    refused      BIGINT NOT NULL,
    last_used_at BIGINT NOT NULL,
    PRIMARY KEY (token_id, day)
);

CREATE TABLE policies (
    app_id TEXT PRIMARY KEY REFERENCES apps,
    book   TEXT NOT NULL
);

CREATE TABLE reviews (
    id        TEXT PRIMARY KEY,
    org_id    TEXT NOT NULL REFERENCES orgs,
    app_id    TEXT NOT NULL REFERENCES apps,
    opened_at BIGINT NOT NULL,
    signed_by TEXT,
    signed_at BIGINT,
    remark    TEXT
);
CREATE INDEX reviews_by_org ON reviews (org_id, id);

-- held is the role as it was when the review opened.
CREATE TABLE review_items (
    review_id  TEXT NOT NULL REFERENCES reviews,
    number     BIGINT NOT NULL,
    user_id    TEXT NOT NULL REFERENCES users,
    held       TEXT NOT NULL,
    finding    TEXT,
    decided_by TEXT,
    PRIMARY KEY (review_id, number)
);
