-- A skip index for searches of keys: each row sums up the keys whose ids are in [start_id, end_id). A workspace's
-- blocks begin at '' and leave no gap. See src/store/key_blocks.rs.
CREATE TABLE key_blocks (
    workspace_id BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    start_id     TEXT COLLATE "C" NOT NULL,
    end_id       TEXT COLLATE "C" NOT NULL,
    -- 0 marks a stale block, whose other columns may lack a key.
    built_at     BIGINT NOT NULL,
    -- No key's last use is earlier. 0 if one had never been used.
    min_last_use BIGINT NOT NULL,
    -- Both are in lower case, with a line feed before each entry.
    prefixes     TEXT COLLATE "C" NOT NULL,
    names        TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (workspace_id, end_id)
);
CREATE INDEX key_blocks_by_start ON key_blocks (workspace_id, start_id);
CREATE INDEX key_blocks_by_age ON key_blocks (built_at);
-- Uncompressed, since a search may read them all.
ALTER TABLE key_blocks ALTER prefixes SET STORAGE EXTERNAL, ALTER names SET STORAGE EXTERNAL;
SELECT confine_to_scope('key_blocks');

-- Triggers, since a replica of the release before may be the one that writes a key.
CREATE FUNCTION mark_key_blocks_stale(workspace BIGINT, first_key TEXT, last_key TEXT) RETURNS void
LANGUAGE sql AS $$
    UPDATE key_blocks SET built_at = 0
    WHERE workspace_id = workspace AND end_id > first_key AND start_id <= last_key AND built_at <> 0
$$;

-- Once for a statement, so that an import pays for one look-up.
CREATE FUNCTION note_inserted_keys() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mark_key_blocks_stale(workspace_id, min(id), max(id)) FROM inserted GROUP BY workspace_id;
    RETURN NULL;
END $$;
CREATE TRIGGER note_inserted_keys AFTER INSERT ON keys REFERENCING NEW TABLE AS inserted
FOR EACH STATEMENT EXECUTE FUNCTION note_inserted_keys();

CREATE FUNCTION note_renamed_key() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM mark_key_blocks_stale(NEW.workspace_id, NEW.id, NEW.id);
    RETURN NULL;
END $$;
CREATE TRIGGER note_renamed_key AFTER UPDATE OF search_name, prefix ON keys
FOR EACH ROW WHEN (NEW.search_name <> OLD.search_name OR NEW.prefix <> OLD.prefix)
EXECUTE FUNCTION note_renamed_key();
