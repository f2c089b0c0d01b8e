-- A skip index for searches of keys: each row sums up the keys whose ids are in [start_id, end_id). A workspace's
-- blocks begin at '' and leave no gap. See src/store/key_blocks.rs.
CREATE TABLE key_blocks (
    workspace_id INTEGER NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    start_id     TEXT NOT NULL,
    end_id       TEXT NOT NULL,
    -- 0 marks a stale block, whose other columns may lack a key.
    built_at     INTEGER NOT NULL,
    -- No key's last use is earlier. 0 if one had never been used.
    min_last_use INTEGER NOT NULL,
    -- Both are in lower case, with a line feed before each entry. They are last, so that the columns above are read
    -- without their overflow pages.
    prefixes     TEXT NOT NULL,
    names        TEXT NOT NULL,
    PRIMARY KEY (workspace_id, end_id)
) STRICT;
CREATE INDEX key_blocks_by_start ON key_blocks (workspace_id, start_id);
CREATE INDEX key_blocks_by_age ON key_blocks (built_at);

CREATE TRIGGER note_inserted_key AFTER INSERT ON keys
WHEN EXISTS (SELECT 1 FROM key_blocks WHERE workspace_id = NEW.workspace_id AND end_id > NEW.id) BEGIN
    UPDATE key_blocks SET built_at = 0 WHERE workspace_id = NEW.workspace_id AND built_at <> 0 AND end_id =
        (SELECT min(end_id) FROM key_blocks WHERE workspace_id = NEW.workspace_id AND end_id > NEW.id);
END;

CREATE TRIGGER note_renamed_key AFTER UPDATE OF search_name, prefix ON keys
WHEN NEW.search_name <> OLD.search_name OR NEW.prefix <> OLD.prefix BEGIN
    UPDATE key_blocks SET built_at = 0 WHERE workspace_id = NEW.workspace_id AND built_at <> 0 AND end_id =
        (SELECT min(end_id) FROM key_blocks WHERE workspace_id = NEW.workspace_id AND end_id > NEW.id);
END;
