-- How much of each rate limit the nodes have taken. Losing it in a crash only starts the minute again.
CREATE UNLOGGED TABLE rate_counts (
    minute BIGINT NOT NULL,
    key    BYTEA NOT NULL,
    taken  BIGINT NOT NULL,
    PRIMARY KEY (minute, key)
);

-- Ordered by the time in the proof's nonce, so that inserts and clean-up each touch one end.
CREATE TABLE spent_proofs (
    nonce_at BIGINT NOT NULL,
    digest   BYTEA NOT NULL,
    PRIMARY KEY (nonce_at, digest)
);
