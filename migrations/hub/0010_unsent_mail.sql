-- Email whose last try failed. id is its notice's, which is gone once status is 'failed'.
CREATE TABLE unsent_mail (
    org_id        TEXT NOT NULL REFERENCES orgs,
    id            TEXT NOT NULL,
    user_id       TEXT NOT NULL REFERENCES users,
    kind          TEXT NOT NULL,
    status        TEXT NOT NULL,
    cause         TEXT NOT NULL,
    tries         BIGINT NOT NULL,
    queued_at     BIGINT NOT NULL,
    last_tried_at BIGINT NOT NULL,
    PRIMARY KEY (org_id, id)
);
CREATE INDEX unsent_mail_by_user ON unsent_mail (user_id);

-- So that one destination's long queue does not slow another's claims.
CREATE INDEX notices_by_destination ON notices (destination, due_at);
