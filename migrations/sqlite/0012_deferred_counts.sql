-- The gateway's counts for credentials that had no entry in the same seconds, when there were thousands of those. They
-- are added to each credential's day at `due_at`. The workspace's own day has them already.
CREATE TABLE deferred_counts (
    due_at INTEGER NOT NULL,
    id     INTEGER NOT NULL,
    -- Protobuf: a batch of src/model/entry.rs.
    counts BLOB NOT NULL,
    PRIMARY KEY (due_at, id)
) STRICT;
