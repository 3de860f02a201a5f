-- A change to many people is written in short steps, hidden from readers, and then shown all at once by setting its
-- stage to 'switched'. views.sql is what hides it. An organisation has one such change at a time.
CREATE TABLE bulk_changes (
    id         TEXT PRIMARY KEY,
    org_id     TEXT NOT NULL UNIQUE REFERENCES orgs,
    kind       TEXT NOT NULL,
    stage      TEXT NOT NULL,
    actor_id   TEXT,
    ip         TEXT,
    user_agent TEXT,
    details    TEXT
);
-- The hub turns sequential scans off, which gives one a huge cost. In a view, that would hide which plan is cheaper.
CREATE INDEX bulk_changes_by_stage ON bulk_changes (stage, id);

-- added_in: the bulk change that adds the row. changed_in: the one whose next_ values replace the row's own.
-- Both are cleared when the person is settled.
ALTER TABLE users ADD COLUMN added_in TEXT;
ALTER TABLE users ADD COLUMN changed_in TEXT;
ALTER TABLE users ADD COLUMN next_position_id TEXT;
ALTER TABLE users ADD COLUMN next_inherits_until BIGINT;
CREATE INDEX users_unsettled ON users (changed_in) WHERE changed_in IS NOT NULL;
CREATE INDEX users_by_next_position ON users (next_position_id, org_id) WHERE next_position_id IS NOT NULL;
DROP INDEX users_listed;
CREATE INDEX users_listed ON users (org_id, email_key, id, name_key, active, provider_id, added_in);

ALTER TABLE grants ADD COLUMN added_in TEXT;
ALTER TABLE grants ADD COLUMN changed_in TEXT;
ALTER TABLE grants ADD COLUMN next_expires_at BIGINT;
ALTER TABLE grants ADD COLUMN next_request_id TEXT;

ALTER TABLE group_members ADD COLUMN added_in TEXT;
ALTER TABLE group_members ADD COLUMN removed_in TEXT;

-- While a chart is being published, a position that changes has two rows. Its added_in is never cleared.
ALTER TABLE positions ADD COLUMN added_in TEXT NOT NULL DEFAULT '';
ALTER TABLE positions ADD COLUMN removed_in TEXT;
ALTER TABLE positions DROP CONSTRAINT positions_pkey, ADD PRIMARY KEY (org_id, id, added_in);
