-- Ordered by the time in the proof's nonce, so that inserts and clean-up each touch one end.
CREATE TABLE spent_proofs (
    nonce_at BIGINT NOT NULL,
    digest   BYTEA NOT NULL,
    PRIMARY KEY (nonce_at, digest)
) WITHOUT ROWID;
