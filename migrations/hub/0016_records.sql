ALTER TABLE plants ADD COLUMN time_zone TEXT NOT NULL DEFAULT 'UTC';

-- For a reviewer's amendment, the operator whose work it corrects.
ALTER TABLE captures ADD COLUMN owner_id TEXT;
-- Why an amendment is held, where the cause is in what it amends.
ALTER TABLE captures ADD COLUMN amendment_fault TEXT;

-- Each version of each form, since answers to an old one arrive for weeks. position is in the app's documents.
-- version is empty for a form that an earlier release published: its body has the version.
CREATE TABLE form_versions (
    app_id   TEXT NOT NULL,
    org_id   TEXT NOT NULL,
    key      TEXT NOT NULL,
    version  TEXT NOT NULL,
    position BIGINT NOT NULL,
    body     TEXT NOT NULL,
    PRIMARY KEY (app_id, org_id, key, version)
);
INSERT INTO form_versions (app_id, org_id, key, version, position, body)
SELECT app_id, org_id, key, '', position, body FROM documents WHERE collection = 'forms' AND body IS NOT NULL;

CREATE INDEX documents_review_notes ON documents (written_at) WHERE collection = 'fieldpass.reviews' AND body IS NOT NULL;

-- What reviewers have said of a capture, numbered from 1.
CREATE TABLE capture_reviews (
    capture_id  TEXT NOT NULL,
    number      BIGINT NOT NULL,
    state       TEXT NOT NULL,
    comment     TEXT,
    reviewer_id TEXT,
    at          BIGINT NOT NULL,
    PRIMARY KEY (capture_id, number)
);

-- An app's feeds of what befalls its captures and its devices. When a capture is erased, data keeps only its id.
CREATE TABLE app_events (
    app_id     TEXT NOT NULL,
    feed       TEXT NOT NULL,
    position   BIGINT NOT NULL,
    id         TEXT NOT NULL,
    type       TEXT NOT NULL,
    at         BIGINT NOT NULL,
    capture_id TEXT,
    data       TEXT NOT NULL,
    PRIMARY KEY (app_id, feed, position)
);
CREATE INDEX app_events_by_capture ON app_events (capture_id) WHERE capture_id IS NOT NULL;

-- One organisation's records of one app. The number keeps the indexes below small.
CREATE TABLE record_sets (
    id     BIGINT PRIMARY KEY,
    app_id TEXT NOT NULL,
    org_id TEXT NOT NULL,
    UNIQUE (app_id, org_id)
);

-- One row for each delivered capture, at its position in the app's feed. An amendment has the operator, device and
-- time of the first version. family is the same for all versions of a record, and null while there is only one.
-- unlisted_at is the feed position from which lists leave it out.
CREATE TABLE records (
    set_id       BIGINT NOT NULL,
    position     BIGINT NOT NULL,
    id           TEXT NOT NULL,
    kind         TEXT NOT NULL,
    form         TEXT NOT NULL,
    plant_id     TEXT NOT NULL,
    operator_id  TEXT,
    device_id    TEXT NOT NULL,
    captured_at  BIGINT NOT NULL,
    received_at  BIGINT NOT NULL,
    delivered_at BIGINT NOT NULL,
    size         BIGINT NOT NULL,
    has_files    BOOLEAN NOT NULL,
    amends       TEXT,
    family       BIGINT,
    state        TEXT NOT NULL,
    has_rival    BOOLEAN NOT NULL DEFAULT FALSE,
    unlisted_at  BIGINT,
    review       TEXT,
    words        TEXT NOT NULL,
    PRIMARY KEY (set_id, position)
);
CREATE UNIQUE INDEX records_by_id ON records (id);
CREATE INDEX records_by_time ON records (set_id, captured_at, position, plant_id);
CREATE INDEX records_by_plant ON records (set_id, plant_id, captured_at, position, form);
CREATE INDEX records_by_form ON records (set_id, form, captured_at, position, plant_id);
CREATE INDEX records_by_operator ON records (set_id, operator_id, captured_at, position);
CREATE INDEX records_by_device ON records (set_id, device_id, captured_at, position);
CREATE INDEX records_by_review ON records (set_id, review, captured_at, position) WHERE review IS NOT NULL;
CREATE INDEX records_with_rivals ON records (set_id, has_rival, captured_at, position) WHERE has_rival;
CREATE INDEX records_by_family ON records (set_id, family, state, has_rival) WHERE family IS NOT NULL;
CREATE INDEX records_by_original ON records (amends) WHERE amends IS NOT NULL;

-- The forms, operators, phones and answers that each plant's records have had. Each row goes when the last record that
-- had it is erased.
CREATE TABLE record_forms (
    set_id         BIGINT NOT NULL,
    plant_id       TEXT NOT NULL,
    form           TEXT NOT NULL,
    kind           TEXT NOT NULL,
    first_position BIGINT NOT NULL,
    last_position  BIGINT NOT NULL,
    PRIMARY KEY (set_id, plant_id, form, kind)
);
CREATE TABLE record_sources (
    set_id        BIGINT NOT NULL,
    plant_id      TEXT NOT NULL,
    is_phone      BOOLEAN NOT NULL,
    source_id     TEXT NOT NULL,
    last_position BIGINT NOT NULL,
    PRIMARY KEY (set_id, is_phone, plant_id, source_id)
);
CREATE TABLE record_columns (
    set_id        BIGINT NOT NULL,
    form          TEXT NOT NULL,
    plant_id      TEXT NOT NULL,
    path          TEXT NOT NULL,
    number        BIGINT NOT NULL,
    types         BIGINT NOT NULL,
    last_position BIGINT NOT NULL,
    PRIMARY KEY (set_id, form, plant_id, path)
);

-- For charts: one form's listed records in a range of feed positions, packed column by column. packed is null
-- until that is done. Any change to one of the records raises version, and makes it null again.
CREATE TABLE record_blocks (
    set_id   BIGINT NOT NULL,
    form     TEXT NOT NULL,
    block    BIGINT NOT NULL,
    version  BIGINT NOT NULL,
    first_at BIGINT NOT NULL,
    last_at  BIGINT NOT NULL,
    packed   BYTEA,
    PRIMARY KEY (set_id, form, block)
);
CREATE INDEX record_blocks_unpacked ON record_blocks (set_id, block) WHERE packed IS NULL;
CREATE TABLE record_block_columns (
    set_id BIGINT NOT NULL,
    form   TEXT NOT NULL,
    block  BIGINT NOT NULL,
    path   TEXT NOT NULL,
    packed BYTEA NOT NULL,
    PRIMARY KEY (set_id, form, block, path)
);

-- How far each export has got, for the console's progress bar.
CREATE TABLE record_exports (
    id         TEXT PRIMARY KEY,
    user_id    TEXT NOT NULL,
    app_id     TEXT NOT NULL,
    file_name  TEXT NOT NULL,
    total      BIGINT NOT NULL,
    done       BIGINT NOT NULL,
    is_whole   BOOLEAN NOT NULL,
    updated_at BIGINT NOT NULL
);

-- It applies to the captures after from_position in the app's feed. unit is the answer's when the threshold was set.
-- With only_answer, it applies only where that answer is only_value. Each of the three is empty if there is none.
CREATE TABLE thresholds (
    id            TEXT PRIMARY KEY,
    org_id        TEXT NOT NULL,
    plant_id      TEXT NOT NULL,
    app_id        TEXT NOT NULL,
    form          TEXT NOT NULL,
    answer        TEXT NOT NULL,
    comparison    TEXT NOT NULL,
    value         TEXT NOT NULL,
    unit          TEXT NOT NULL,
    only_answer   TEXT NOT NULL,
    only_value    TEXT NOT NULL,
    summary       TEXT NOT NULL,
    from_position BIGINT NOT NULL,
    UNIQUE (app_id, org_id, plant_id, form, answer, comparison, value, unit, only_answer, only_value)
);

-- What a plant is to hear of. subject keeps one cause from being raised twice.
CREATE TABLE alerts (
    id              TEXT PRIMARY KEY,
    org_id          TEXT NOT NULL,
    plant_id        TEXT NOT NULL,
    app_id          TEXT NOT NULL,
    kind            TEXT NOT NULL,
    subject         TEXT NOT NULL,
    summary         TEXT NOT NULL,
    capture_id      TEXT,
    raised_at       BIGINT NOT NULL,
    told_at         BIGINT,
    acknowledged_by TEXT,
    acknowledged_at BIGINT,
    comment         TEXT,
    UNIQUE (kind, subject)
);
CREATE INDEX alerts_untold ON alerts (org_id, plant_id) WHERE told_at IS NULL;
CREATE INDEX alerts_by_telling ON alerts (org_id, plant_id, told_at);
CREATE INDEX alerts_to_acknowledge ON alerts (org_id, id) WHERE kind = 'threshold';
CREATE INDEX alerts_by_capture ON alerts (capture_id) WHERE capture_id IS NOT NULL;

-- A channel in Teams or Slack. Its address is a secret, so only the host is kept in the clear.
CREATE TABLE chat_channels (
    id         TEXT PRIMARY KEY,
    org_id     TEXT NOT NULL,
    plant_id   TEXT NOT NULL,
    service    TEXT NOT NULL,
    host       TEXT NOT NULL,
    sealed_url BYTEA NOT NULL,
    is_guarded BOOLEAN NOT NULL,
    tried_at   BIGINT,
    failure    TEXT
);
CREATE INDEX chat_channels_by_plant ON chat_channels (org_id, plant_id);

-- The three positions say how much of each of the app's feeds has been turned into deliveries.
-- No node sends before due_at: either another node has claimed it, or its receiver is failing.
CREATE TABLE webhooks (
    id                TEXT PRIMARY KEY,
    app_id            TEXT NOT NULL REFERENCES apps,
    url               TEXT NOT NULL,
    sealed_secret     BYTEA NOT NULL,
    types             TEXT NOT NULL,
    captures_to       BIGINT NOT NULL,
    capture_events_to BIGINT NOT NULL,
    device_events_to  BIGINT NOT NULL,
    last_number       BIGINT NOT NULL,
    failures          BIGINT NOT NULL,
    due_at            BIGINT NOT NULL,
    created_at        BIGINT NOT NULL
);
-- The body is not stored. It is read from the feed at each try, so retention erases it with the capture.
CREATE TABLE webhook_deliveries (
    webhook_id     TEXT NOT NULL REFERENCES webhooks,
    number         BIGINT NOT NULL,
    message_id     TEXT NOT NULL,
    type           TEXT NOT NULL,
    position       BIGINT NOT NULL,
    status         TEXT NOT NULL,
    tries          BIGINT NOT NULL,
    due_at         BIGINT NOT NULL,
    queued_at      BIGINT NOT NULL,
    first_tried_at BIGINT,
    tried_at       BIGINT,
    failure        TEXT,
    PRIMARY KEY (webhook_id, number)
);
CREATE INDEX webhook_deliveries_pending ON webhook_deliveries (webhook_id, due_at, number) WHERE status = 'pending';
CREATE INDEX webhook_deliveries_failed ON webhook_deliveries (webhook_id, number) WHERE status = 'failed';
CREATE INDEX webhook_deliveries_by_age ON webhook_deliveries (tried_at) WHERE status = 'delivered';
