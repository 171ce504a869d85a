-- What version 2 of the store's format adds to schema.sql. An older worker that knows only version
-- 1 ignores these additions, even if it has the file open.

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

-- The number of the last batch of usage that each worker added, so that a retried batch is not
-- added twice.
CREATE TABLE usage_senders (
    name   TEXT PRIMARY KEY,
    number INTEGER NOT NULL,
    at     INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- The part of a budget that each running call has reserved. `until` is when the reservation
-- expires. Once Keyward sees that it has expired, `until` is made negative, so that the reservation
-- stays expired if the clock goes back.
CREATE TABLE holds (
    grant_id   TEXT NOT NULL,
    id         TEXT NOT NULL,
    units      INTEGER NOT NULL,
    millionths INTEGER NOT NULL,
    until      INTEGER NOT NULL,
    PRIMARY KEY (grant_id, id)
) STRICT, WITHOUT ROWID;
