-- What format 2 adds to schema.sql. A worker of format 1 that has the file open takes no notice.

ALTER TABLE grants ADD COLUMN current TEXT; -- JSON; see store/format.rs
ALTER TABLE audit ADD COLUMN changes TEXT;
