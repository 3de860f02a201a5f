-- How much of each rate limit the nodes have taken. Losing it in a crash only starts the minute again.
CREATE UNLOGGED TABLE rate_counts (
    minute BIGINT NOT NULL,
    key    BYTEA NOT NULL,
    taken  BIGINT NOT NULL,
    PRIMARY KEY (minute, key)
);
