-- An app that its organisation has offered to another. org_id has no foreign key, so that making an offer does
-- not tell which organisations exist.
CREATE TABLE app_offers (
    app_id      TEXT NOT NULL REFERENCES apps,
    org_id      TEXT NOT NULL,
    offered_at  BIGINT NOT NULL,
    accepted_at BIGINT,
    PRIMARY KEY (app_id, org_id)
);
CREATE INDEX app_offers_by_org ON app_offers (org_id);

-- Only identities that are or were linked. Any other is an account by itself, whose id is derived from it.
CREATE TABLE identities (
    provider_id TEXT NOT NULL,
    subject     TEXT NOT NULL,
    account_id  TEXT NOT NULL,
    label       TEXT,
    linked_at   BIGINT NOT NULL,
    PRIMARY KEY (provider_id, subject)
);
CREATE INDEX identities_by_account ON identities (account_id);

-- A local account. hashes are Argon2id: the password's, then those before it. is_void: it must be reset.
CREATE TABLE passwords (
    subject   TEXT PRIMARY KEY,
    email     TEXT NOT NULL,
    email_key TEXT NOT NULL UNIQUE,
    hashes    TEXT NOT NULL,
    is_void   BOOLEAN NOT NULL,
    set_at    BIGINT NOT NULL
);

-- ring is an account's id, or a recovery's ring. sealed is the key, the phone number, or a backup code's
-- keyed digest. last_step is the latest time step that a TOTP was used in.
CREATE TABLE factors (
    id         TEXT PRIMARY KEY,
    ring       TEXT NOT NULL,
    kind       TEXT NOT NULL,
    label      TEXT NOT NULL,
    sealed     BYTEA NOT NULL,
    last_step  BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    used_at    BIGINT
);
CREATE INDEX factors_by_ring ON factors (ring);

-- A membership with factors of its own, since IT recovered it. code is a keyed digest, and null once it is used.
CREATE TABLE recoveries (
    user_id  TEXT PRIMARY KEY REFERENCES users,
    ring     TEXT NOT NULL,
    code     BYTEA,
    begun_at BIGINT NOT NULL
);

-- Guesses, emails and one-time values, counted under keyed digests.
CREATE TABLE tries (
    key     BYTEA PRIMARY KEY,
    taken   BIGINT NOT NULL,
    ends_at BIGINT NOT NULL
);
CREATE INDEX tries_by_end ON tries (ends_at);
