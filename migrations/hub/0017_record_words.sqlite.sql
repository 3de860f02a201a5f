-- The words of records' answers, for searching. A word is bytes, so that a prefix is a range in any collation.
CREATE TABLE record_words (
    set_id   BIGINT NOT NULL,
    word     BYTEA NOT NULL,
    position BIGINT NOT NULL,
    PRIMARY KEY (set_id, word, position)
) WITHOUT ROWID;
