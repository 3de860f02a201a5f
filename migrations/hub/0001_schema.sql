-- Runs as it stands on SQLite and on PostgreSQL.
-- Times are milliseconds since 1970. Ids are text. Digests and sealed values are bytes.

CREATE TABLE hub_facts (
    name  TEXT PRIMARY KEY,
    value BYTEA NOT NULL
);

-- A key signs from active_from until the next of its algorithm does. Later sealed_key is erased.
CREATE TABLE signing_keys (
    kid          BYTEA PRIMARY KEY,
    public_key   TEXT NOT NULL,
    sealed_key   BYTEA,
    epoch        BIGINT NOT NULL,
    active_from  BIGINT NOT NULL,
    withdrawn_at BIGINT
);

-- local_accounts repeats that setting of security, so that a sign-in page can ask whether any has it.
CREATE TABLE orgs (
    id             TEXT PRIMARY KEY,
    name           TEXT NOT NULL,
    governance     TEXT NOT NULL DEFAULT '{}',
    security       TEXT NOT NULL DEFAULT '{}',
    local_accounts BOOLEAN NOT NULL DEFAULT FALSE,
    created_at     BIGINT NOT NULL
);

CREATE TABLE plants (
    org_id TEXT NOT NULL REFERENCES orgs,
    id     TEXT NOT NULL,
    name   TEXT NOT NULL,
    PRIMARY KEY (org_id, id)
);

-- org_id is null for the console alone, which serves every organisation. policies is their digest.
CREATE TABLE apps (
    id            TEXT PRIMARY KEY,
    org_id        TEXT REFERENCES orgs,
    rules         TEXT NOT NULL,
    secret_digest BYTEA,
    policies      BYTEA,
    created_at    BIGINT NOT NULL
);

-- The web origins of active apps' redirects, for CORS.
CREATE TABLE app_origins (
    origin TEXT NOT NULL,
    app_id TEXT NOT NULL REFERENCES apps,
    PRIMARY KEY (origin, app_id)
);

-- A writer holds its counter's row lock until it commits, so positions are in commit order.
CREATE TABLE counters (
    name  TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);

-- The lines of the revocation journal, from which every node keeps its file. shipped: the backup store has it.
CREATE TABLE journal (
    position BIGINT PRIMARY KEY,
    line     TEXT NOT NULL,
    shipped  BOOLEAN NOT NULL DEFAULT FALSE
);
CREATE INDEX journal_unshipped ON journal (position) WHERE NOT shipped;

-- Background work that one node does for all. To claim it is to move due_at on.
CREATE TABLE jobs (
    name         TEXT PRIMARY KEY,
    due_at       BIGINT NOT NULL,
    succeeded_at BIGINT
);

-- One row through all its rotations, so that revoking it ends whatever was fetched with it.
-- tag finds a token, and hash (Argon2id) proves it. The previous token works until previous_until.
CREATE TABLE service_tokens (
    id             TEXT PRIMARY KEY,
    app_id         TEXT NOT NULL REFERENCES apps,
    tag            BYTEA NOT NULL UNIQUE,
    hash           TEXT NOT NULL,
    hint           TEXT NOT NULL,
    previous_tag   BYTEA UNIQUE,
    previous_hash  TEXT,
    previous_until BIGINT,
    warned         BOOLEAN NOT NULL,
    created_at     BIGINT NOT NULL,
    expires_at     BIGINT NOT NULL,
    revoked_at     BIGINT
);

-- A membership. subject is null until the first sign-in binds it.
-- What a provider said of them up to signed_out_at opens nothing. switched_at is when active last changed.
-- Their position and groups give them nothing after inherits_until, which only an outside account has.
-- joined: the holder of subject has signed in to it. Until then it has no say in their account, and hears nothing of it.
CREATE TABLE users (
    id              TEXT PRIMARY KEY,
    org_id          TEXT NOT NULL REFERENCES orgs,
    email           TEXT NOT NULL,
    email_key       TEXT NOT NULL,
    name            TEXT NOT NULL,
    name_key        TEXT NOT NULL,
    active          BOOLEAN NOT NULL,
    provider_id     TEXT NOT NULL,
    subject         TEXT,
    created_at      BIGINT NOT NULL,
    switched_at     BIGINT,
    signed_out_at   BIGINT,
    last_sign_in_at BIGINT,
    joined          BOOLEAN NOT NULL DEFAULT FALSE,
    position_id     TEXT,
    in_groups       BOOLEAN NOT NULL DEFAULT FALSE,
    inherits_until  BIGINT,
    attributes      TEXT
);
CREATE INDEX users_by_position ON users (position_id, org_id) WHERE position_id IS NOT NULL;
-- A leaver's address may be issued again, to a new person.
CREATE UNIQUE INDEX users_active_email ON users (org_id, email_key) WHERE active;
CREATE INDEX users_by_email ON users (email_key);
CREATE UNIQUE INDEX users_by_subject ON users (provider_id, subject, org_id);
-- It holds all that the list filters on, so that a search reads no row that it does not show.
CREATE INDEX users_listed ON users (org_id, email_key, id, name_key, active, provider_id);

-- unbroken_since is earlier than granted_at when the grant overlapped another for the same app and plant.
CREATE TABLE grants (
    id             TEXT PRIMARY KEY,
    user_id        TEXT NOT NULL REFERENCES users,
    app_id         TEXT NOT NULL REFERENCES apps,
    role           TEXT NOT NULL,
    plant_id       TEXT,
    project        TEXT,
    country        TEXT,
    for_app        TEXT,
    source         TEXT NOT NULL,
    reason         TEXT,
    granted_by     TEXT,
    request_id     TEXT,
    granted_at     BIGINT NOT NULL,
    unbroken_since BIGINT NOT NULL,
    expires_at     BIGINT,
    revoked_at     BIGINT
);
CREATE INDEX grants_by_user ON grants (user_id, app_id);
CREATE INDEX grants_by_role ON grants (app_id, role);
CREATE INDEX grants_by_app ON grants (app_id, id) WHERE revoked_at IS NULL;
CREATE INDEX grants_by_plant ON grants (plant_id, id) WHERE revoked_at IS NULL AND plant_id IS NOT NULL;
CREATE INDEX grants_by_end ON grants (expires_at) WHERE revoked_at IS NULL AND expires_at IS NOT NULL;

-- It has no tag, hash or hint until its owner collects it. strikes are the times of its latest.
CREATE TABLE api_tokens (
    id         TEXT PRIMARY KEY,
    org_id     TEXT NOT NULL REFERENCES orgs,
    app_id     TEXT NOT NULL REFERENCES apps,
    owner_id   TEXT NOT NULL REFERENCES users,
    name       TEXT NOT NULL,
    abilities  TEXT NOT NULL,
    tier       TEXT NOT NULL,
    rate_tier  BIGINT NOT NULL,
    external   BOOLEAN NOT NULL,
    agreement  TEXT,
    stage      TEXT NOT NULL,
    tag        BYTEA UNIQUE,
    hash       TEXT,
    hint       TEXT,
    strikes    TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked_at BIGINT
);
CREATE INDEX api_tokens_by_org ON api_tokens (org_id, id);

CREATE TABLE terms (
    org_id       TEXT NOT NULL REFERENCES orgs,
    kind         TEXT NOT NULL,
    version      BIGINT NOT NULL,
    title        TEXT NOT NULL,
    markdown     TEXT NOT NULL,
    effective_at BIGINT NOT NULL,
    PRIMARY KEY (org_id, kind, version)
);

CREATE TABLE acceptances (
    user_id     TEXT NOT NULL REFERENCES users,
    kind        TEXT NOT NULL,
    version     BIGINT NOT NULL,
    accepted_at BIGINT NOT NULL,
    PRIMARY KEY (user_id, kind, version)
);

-- upload_until and upload_bytes_left bound a revoked device's last upload, from its first contact.
CREATE TABLE devices (
    id                TEXT PRIMARY KEY,
    org_id            TEXT NOT NULL,
    plant_id          TEXT NOT NULL,
    app_id            TEXT NOT NULL REFERENCES apps,
    label             TEXT NOT NULL,
    label_key         TEXT NOT NULL,
    jkt               BYTEA NOT NULL UNIQUE,
    public_key        TEXT NOT NULL,
    sealed_queue_key  BYTEA,
    status            TEXT NOT NULL,
    forgotten         BOOLEAN NOT NULL DEFAULT FALSE,
    enrolled_at       BIGINT NOT NULL,
    last_contact_at   BIGINT,
    agent             TEXT,
    backlog           BIGINT NOT NULL DEFAULT 0,
    revoked_at        BIGINT,
    revoke_reason     TEXT,
    wiped_at          BIGINT,
    upload_until      BIGINT,
    upload_bytes_left BIGINT NOT NULL DEFAULT 0,
    FOREIGN KEY (org_id, plant_id) REFERENCES plants
);
CREATE INDEX devices_by_org ON devices (org_id, id);
CREATE INDEX devices_unwiped ON devices (revoked_at) WHERE revoked_at IS NOT NULL AND wiped_at IS NULL;

CREATE TABLE enrollments (
    digest     BYTEA PRIMARY KEY,
    org_id     TEXT NOT NULL,
    plant_id   TEXT NOT NULL,
    app_id     TEXT NOT NULL REFERENCES apps,
    label      TEXT NOT NULL,
    created_by TEXT NOT NULL REFERENCES users,
    expires_at BIGINT NOT NULL,
    device_id  TEXT REFERENCES devices,
    FOREIGN KEY (org_id, plant_id) REFERENCES plants
);

-- One browser's sign-in to the hub, which desktop apps share. digest is its cookie's. Once the browser
-- has signed in as someone else, digest is null and replaced_by names that sign-in.
-- org_id is the organisation that the person last chose. shut_out lists memberships that had too many browsers.
CREATE TABLE hub_sign_ins (
    id           TEXT PRIMARY KEY,
    digest       BYTEA UNIQUE,
    provider_id  TEXT NOT NULL,
    subject      TEXT NOT NULL,
    identity     TEXT NOT NULL,
    user_agent   TEXT,
    signed_in_at BIGINT NOT NULL,
    used_at      BIGINT NOT NULL,
    longest_gap  BIGINT NOT NULL,
    proofs       TEXT NOT NULL DEFAULT '[]',
    org_id       TEXT,
    shut_out     TEXT NOT NULL DEFAULT '[]',
    replaced_by  TEXT
);
CREATE INDEX hub_sign_ins_by_subject ON hub_sign_ins (provider_id, subject);
CREATE INDEX hub_sign_ins_replaced ON hub_sign_ins (replaced_by) WHERE replaced_by IS NOT NULL;
CREATE INDEX hub_sign_ins_by_use ON hub_sign_ins (used_at);

-- One sign-in to one app. Refresh tokens are derived from id and generation, never stored.
CREATE TABLE sessions (
    id               TEXT PRIMARY KEY,
    user_id          TEXT NOT NULL REFERENCES users,
    app_id           TEXT NOT NULL REFERENCES apps,
    provider_id      TEXT NOT NULL,
    device_id        TEXT REFERENCES devices,
    jkt              BYTEA,
    scope            TEXT NOT NULL,
    generation       BIGINT NOT NULL,
    ver              BIGINT NOT NULL,
    hub_sign_in_id   TEXT,
    assurance        TEXT NOT NULL,
    signed_in_at     BIGINT NOT NULL,
    rotated_at       BIGINT NOT NULL,
    lease_until      BIGINT NOT NULL DEFAULT 0,
    ended_at         BIGINT,
    end_reason       TEXT
);
CREATE INDEX sessions_by_user ON sessions (user_id) WHERE ended_at IS NULL;
CREATE INDEX sessions_by_device ON sessions (device_id) WHERE device_id IS NOT NULL;
CREATE INDEX sessions_on_devices ON sessions (user_id, device_id) WHERE device_id IS NOT NULL;
CREATE INDEX sessions_by_browser ON sessions (hub_sign_in_id) WHERE ended_at IS NULL;
CREATE INDEX sessions_by_age ON sessions (app_id, signed_in_at) WHERE device_id IS NULL;

-- The live tokens that apps got for themselves, by client credentials.
CREATE TABLE client_tokens (
    id         TEXT PRIMARY KEY,
    app_id     TEXT NOT NULL REFERENCES apps,
    expires_at BIGINT NOT NULL
);
CREATE INDEX client_tokens_by_app ON client_tokens (app_id);

CREATE TABLE revocations (
    app_id   TEXT NOT NULL,
    position BIGINT NOT NULL,
    sid      TEXT NOT NULL,
    sub      TEXT NOT NULL,
    kind     TEXT NOT NULL,
    min_ver  BIGINT NOT NULL,
    at       BIGINT NOT NULL,
    PRIMARY KEY (app_id, position)
);
CREATE INDEX revocations_by_age ON revocations (at);

-- What the hub has still to tell an app or a provider.
CREATE TABLE notices (
    id          TEXT PRIMARY KEY,
    destination TEXT NOT NULL,
    notice      TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    due_at      BIGINT NOT NULL,
    tries       BIGINT NOT NULL
);
CREATE INDEX notices_due ON notices (due_at, destination);

-- Keyed by the browser flow, so that one flow yields one code. session_id is set once it is spent.
CREATE TABLE codes (
    flow_id    TEXT PRIMARY KEY,
    digest     BYTEA NOT NULL UNIQUE,
    approval   TEXT NOT NULL,
    expires_at BIGINT NOT NULL,
    session_id TEXT
);

CREATE TABLE chains (
    device_id        TEXT NOT NULL REFERENCES devices,
    id               TEXT NOT NULL,
    head_seq         BIGINT NOT NULL,
    head_hash        BYTEA NOT NULL,
    last_captured_at BIGINT NOT NULL,
    PRIMARY KEY (device_id, id)
);

-- The sender's signature over a batch's head. With the records, it proves where a capture came from.
-- captures counts those whose records are still kept.
CREATE TABLE batches (
    id          TEXT PRIMARY KEY,
    sender_id   TEXT NOT NULL REFERENCES devices,
    proof       TEXT NOT NULL,
    leases      TEXT NOT NULL,
    captures    BIGINT NOT NULL,
    received_at BIGINT NOT NULL
);

-- operator_id has no foreign key: a restored hub can be handed the work of someone it no longer knows.
-- names_files: it is counted in its attachments' named.
-- settled_at is when it was delivered or discarded, if that was later than its arrival. Past its retention,
-- record is emptied and size is 0; the row stays, so that a resend is still recognised.
CREATE TABLE captures (
    id              TEXT NOT NULL,
    batch_id        TEXT NOT NULL,
    org_id          TEXT NOT NULL,
    app_id          TEXT NOT NULL,
    plant_id        TEXT NOT NULL,
    device_id       TEXT NOT NULL,
    chain_id        TEXT NOT NULL,
    seq             BIGINT NOT NULL,
    prev            BYTEA NOT NULL,
    operator_id     TEXT,
    operator_email  TEXT,
    lease_issued_at BIGINT,
    captured_at     BIGINT NOT NULL,
    received_at     BIGINT NOT NULL,
    status          TEXT NOT NULL,
    reason          TEXT,
    missing         BIGINT NOT NULL,
    position        BIGINT,
    listed          BOOLEAN NOT NULL,
    names_files     BOOLEAN NOT NULL,
    settled_at      BIGINT,
    size            BIGINT NOT NULL,
    record          BYTEA NOT NULL
);
-- An id is a hash of the device, the seq and more, so this keeps ids unique. An index of every id would cost a
-- random page for each capture. Only those are listed that someone can ask for by id alone: held ones, those with
-- attachments, and the last of each receipt.
CREATE UNIQUE INDEX captures_in_order ON captures (device_id, seq, id);
CREATE UNIQUE INDEX captures_listed ON captures (id) WHERE listed;
CREATE UNIQUE INDEX captures_feed ON captures (app_id, position) WHERE position IS NOT NULL;
CREATE INDEX captures_waiting ON captures (org_id, status, received_at, seq, id) WHERE position IS NULL;
CREATE INDEX captures_waiting_by_device ON captures (device_id, status, received_at, seq, id) WHERE position IS NULL;

-- How many arrived, for the dashboard. day is when that UTC day began.
CREATE TABLE capture_days (
    org_id   TEXT NOT NULL,
    day      BIGINT NOT NULL,
    plant_id TEXT NOT NULL,
    captures BIGINT NOT NULL,
    PRIMARY KEY (org_id, day, plant_id)
);

-- uploader_id differs from device_id when a later enrolment sends the sealed file of an earlier one.
-- named counts the kept captures that name it. With none it expires, and erased_at is when its bytes went,
-- or 0 once they have gone from the backup store too.
CREATE TABLE attachments (
    device_id   TEXT NOT NULL REFERENCES devices,
    sha256      BYTEA NOT NULL,
    size        BIGINT NOT NULL,
    uploader_id TEXT NOT NULL REFERENCES devices,
    status      TEXT NOT NULL,
    received    BIGINT NOT NULL,
    attempt     BIGINT NOT NULL,
    first_seq   BIGINT NOT NULL,
    named       BIGINT NOT NULL,
    erased_at   BIGINT,
    PRIMARY KEY (device_id, sha256)
);
CREATE INDEX attachments_wanted ON attachments (uploader_id, first_seq) WHERE status = 'wanted';
CREATE INDEX attachments_expired ON attachments (erased_at) WHERE status = 'expired';

-- A capture that still waits for an attachment.
CREATE TABLE awaited (
    device_id  TEXT NOT NULL,
    sha256     BYTEA NOT NULL,
    capture_id TEXT NOT NULL,
    PRIMARY KEY (device_id, sha256, capture_id)
);

-- One row for each audience that a document has had. A null body tells that audience to drop it.
-- An empty plant_id, role or operator_id means any.
CREATE TABLE documents (
    app_id      TEXT NOT NULL REFERENCES apps,
    org_id      TEXT NOT NULL REFERENCES orgs,
    collection  TEXT NOT NULL,
    key         TEXT NOT NULL,
    plant_id    TEXT NOT NULL,
    role        TEXT NOT NULL,
    operator_id TEXT NOT NULL,
    position    BIGINT NOT NULL,
    written_at  BIGINT NOT NULL,
    size        BIGINT NOT NULL,
    body        TEXT,
    PRIMARY KEY (app_id, org_id, collection, key, plant_id, role, operator_id)
);
CREATE UNIQUE INDEX documents_feed ON documents (app_id, position);
CREATE INDEX documents_deleted ON documents (written_at) WHERE body IS NULL;

-- A random stamp for each write. A cursor quotes one, so a restored hub notices a cursor from a
-- history that it no longer has.
CREATE TABLE document_writes (
    app_id     TEXT NOT NULL REFERENCES apps,
    position   BIGINT NOT NULL,
    stamp      TEXT NOT NULL,
    written_at BIGINT NOT NULL,
    PRIMARY KEY (app_id, position)
);
CREATE INDEX document_writes_by_age ON document_writes (written_at);
