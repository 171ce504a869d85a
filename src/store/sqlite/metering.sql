-- Tables for metering. A release that does not know them ignores them, so they do not change the
-- version of the store's format.

-- The calls in a row of `usage` that had no price.
CREATE TABLE IF NOT EXISTS unpriced (
    grain    TEXT NOT NULL,
    start    INTEGER NOT NULL,
    grant_id TEXT NOT NULL,
    route    TEXT NOT NULL,
    count    INTEGER NOT NULL,
    PRIMARY KEY (grain, start, grant_id, route)
) STRICT, WITHOUT ROWID;

-- The background jobs that have not been charged yet.
CREATE TABLE IF NOT EXISTS jobs (
    id     TEXT PRIMARY KEY,
    due_at INTEGER NOT NULL,
    data   TEXT NOT NULL -- JSON; see store/job.rs
) STRICT, WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS jobs_by_deadline ON jobs (due_at);
