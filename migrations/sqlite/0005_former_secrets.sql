-- The hashes of deleted keys and of static keys, which clients may still hold. Only the workspace that had one, or the
-- admin token, can import it. It outlives the workspace, as `retired_names` does.
CREATE TABLE former_secrets (
    digest       BLOB PRIMARY KEY,
    former_owner INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- A trigger, since secrets also go by cascade, with their key, subscriber or workspace.
CREATE TRIGGER keep_former_secret AFTER DELETE ON key_secrets BEGIN
    INSERT INTO former_secrets (digest, former_owner) VALUES (OLD.digest, OLD.workspace_id)
    ON CONFLICT (digest) DO UPDATE SET former_owner = excluded.former_owner;
END;
