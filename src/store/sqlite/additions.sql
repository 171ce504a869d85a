-- What format 2 adds to schema.sql. A format 1 worker that has the file open ignores all of it.

ALTER TABLE grants ADD COLUMN current TEXT; -- JSON; see store/format.rs
ALTER TABLE audit ADD COLUMN changes TEXT;

CREATE TABLE usage (
    grain      TEXT NOT NULL, -- hour or day
    start      INTEGER NOT NULL,
    grant_id   TEXT NOT NULL,
    route      TEXT NOT NULL,
    calls      INTEGER NOT NULL,
    refused    INTEGER NOT NULL,
    errors     INTEGER NOT NULL,
    bytes_in   INTEGER NOT NULL,
    bytes_out  INTEGER NOT NULL,
    units      INTEGER NOT NULL,
    estimated  INTEGER NOT NULL,
    millionths INTEGER NOT NULL, -- the spend, in millionths of the currency
    rest       INTEGER NOT NULL, -- the remainder of the spend, in millionths of a millionth
    PRIMARY KEY (grain, start, grant_id, route)
) STRICT, WITHOUT ROWID;
CREATE INDEX usage_by_grant ON usage (grant_id, grain, start);

-- The last batch of each worker, so that a retried batch is not added twice.
CREATE TABLE usage_senders (
    name   TEXT PRIMARY KEY,
    number INTEGER NOT NULL,
    at     INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The part of a budget that each open call has reserved. `until` is when the hold expires. It is
-- negated once the hold has been seen to expire.
CREATE TABLE holds (
    grant_id   TEXT NOT NULL,
    id         TEXT NOT NULL,
    units      INTEGER NOT NULL,
    millionths INTEGER NOT NULL,
    until      INTEGER NOT NULL,
    PRIMARY KEY (grant_id, id)
) STRICT, WITHOUT ROWID;
