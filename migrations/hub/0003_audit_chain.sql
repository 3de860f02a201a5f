-- Runs on both databases, after their own script has made the log.

-- Each filter has an index in id order, so that no page has to be sorted or searched for.
CREATE INDEX audit_by_org ON audit (org_id, id);
CREATE INDEX audit_by_event ON audit (org_id, event, id);
CREATE INDEX audit_by_result ON audit (org_id, result, id, app_id) WHERE result <> 'success';
CREATE INDEX audit_by_user ON audit (user_id, id) WHERE user_id IS NOT NULL;
-- What people do about themselves is nearly all of the log, and audit_by_user finds it.
CREATE INDEX audit_by_actor ON audit (actor_id, id, app_id, result) WHERE actor_id <> COALESCE(user_id, '');
CREATE INDEX audit_by_actor_event ON audit (actor_id, event, id) WHERE actor_id <> COALESCE(user_id, '');
CREATE INDEX audit_by_device ON audit (device_id, id) WHERE device_id IS NOT NULL;
CREATE INDEX audit_by_app ON audit (app_id, id) WHERE app_id IS NOT NULL;
CREATE INDEX audit_by_app_event ON audit (app_id, event, id) WHERE app_id IS NOT NULL;

-- The chain. Ids have gaps on PostgreSQL, so each link names the entry before it.
CREATE TABLE audit_seals (
    id       BIGINT PRIMARY KEY,
    previous BIGINT NOT NULL,
    hash     BYTEA NOT NULL
);

CREATE TABLE audit_checkpoints (
    id     BIGINT PRIMARY KEY,
    signed TEXT NOT NULL
);

-- Made from the sealed entries. It turns dates into ids, and feeds the dashboard.
CREATE TABLE audit_hours (
    org_id   TEXT NOT NULL,
    hour     BIGINT NOT NULL,
    first_id BIGINT NOT NULL,
    last_id  BIGINT NOT NULL,
    sign_ins BIGINT NOT NULL,
    denials  BIGINT NOT NULL,
    PRIMARY KEY (org_id, hour)
);
