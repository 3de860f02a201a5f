-- The agent's store. `PRAGMA user_version` holds the number of the last script applied.
-- Salvage tells the rows of the first five tables apart by their shape, so keep the shapes distinct.

-- Small JSON values, each behind a checksum. None holds a secret in the clear.
CREATE TABLE facts (
    n     INTEGER PRIMARY KEY,
    name  TEXT NOT NULL UNIQUE,
    value BLOB NOT NULL
) STRICT;

-- Tokens, lease and PIN verifier, sealed under the vault key.
CREATE TABLE operators (
    n      INTEGER PRIMARY KEY,
    id     BLOB NOT NULL UNIQUE,
    sealed BLOB NOT NULL
) STRICT;

-- The leases that captures name, sealed under the queue key. They prove authorship and allow nothing.
CREATE TABLE leases (
    n      INTEGER PRIMARY KEY,
    id     BLOB NOT NULL UNIQUE,
    sealed BLOB NOT NULL
) STRICT;

-- The queue, sealed under the queue key. Rows of an earlier enrolment keep their own device.
-- `at` is when the capture was made, and then when it got its receipt.
CREATE TABLE captures (
    n       INTEGER PRIMARY KEY,
    device  BLOB NOT NULL,
    chain   BLOB NOT NULL,
    seq     INTEGER NOT NULL,
    prev    BLOB NOT NULL,
    hash    BLOB NOT NULL,
    lease   BLOB NOT NULL,
    stage   INTEGER NOT NULL,
    outcome INTEGER NOT NULL,
    at      INTEGER NOT NULL,
    sealed  BLOB NOT NULL
) STRICT;
CREATE INDEX captures_by_stage ON captures (stage);

-- The sealed files that a capture needs.
CREATE TABLE attachments (
    n       INTEGER PRIMARY KEY,
    capture INTEGER NOT NULL REFERENCES captures ON DELETE CASCADE,
    file    TEXT NOT NULL,
    size    INTEGER NOT NULL
) STRICT;
CREATE INDEX attachments_by_capture ON attachments (capture);

-- A shelf is the documents under one operator's key. When that key goes, the shelf is swept away later.
CREATE TABLE shelves (
    id     BLOB PRIMARY KEY,
    cursor TEXT
) STRICT;

-- collection and key are keyed hashes.
CREATE TABLE documents (
    shelf      BLOB NOT NULL,
    collection BLOB NOT NULL,
    key        BLOB NOT NULL,
    sealed     BLOB NOT NULL,
    PRIMARY KEY (shelf, collection, key)
) STRICT;
