-- Format 1. Times are milliseconds since the Unix epoch; secrets are SHA-256 digests.

CREATE TABLE grants (
    seq            INTEGER PRIMARY KEY AUTOINCREMENT,
    id             TEXT NOT NULL UNIQUE,
    terms          TEXT NOT NULL, -- JSON
    secret         BLOB NOT NULL,
    previous       BLOB,
    previous_until INTEGER,
    used           INTEGER NOT NULL,
    revoked_at     INTEGER,
    last_used_at   INTEGER,
    tokens         INTEGER NOT NULL DEFAULT 0 -- the number of its tokens, kept by the triggers below
) STRICT;

CREATE TABLE tokens (
    seq        INTEGER PRIMARY KEY AUTOINCREMENT,
    digest     BLOB NOT NULL,
    grant_id   TEXT NOT NULL,
    issued_at  INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE UNIQUE INDEX tokens_by_id ON tokens (substr(digest, 1, 8));
CREATE INDEX tokens_by_grant ON tokens (grant_id);
CREATE INDEX tokens_by_expiry ON tokens (expires_at);

CREATE TRIGGER token_added AFTER INSERT ON tokens BEGIN
    UPDATE grants SET tokens = tokens + 1 WHERE id = NEW.grant_id;
END;
CREATE TRIGGER token_removed AFTER DELETE ON tokens BEGIN
    UPDATE grants SET tokens = tokens - 1 WHERE id = OLD.grant_id;
END;

CREATE TABLE counters (
    key     TEXT PRIMARY KEY,
    used    INTEGER NOT NULL,
    ends_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX counters_by_end ON counters (ends_at);

CREATE TABLE audit (
    seq      INTEGER PRIMARY KEY AUTOINCREMENT,
    at       INTEGER NOT NULL,
    event    TEXT NOT NULL,
    grant_id TEXT NOT NULL,
    client   TEXT NOT NULL,
    token    TEXT,
    origin   TEXT NOT NULL
) STRICT;

-- The log of changes that workers follow. A store that is restored from a backup reuses `seq`
-- numbers, so the random `nonce` tells a new entry from an old entry with the same number.
CREATE TABLE feed (
    seq   INTEGER PRIMARY KEY AUTOINCREMENT,
    nonce INTEGER NOT NULL DEFAULT (random()),
    entry TEXT NOT NULL
) STRICT;
