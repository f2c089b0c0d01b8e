-- The hashes of deleted keys and of static keys, which clients may still hold. Only the workspace that had one, or the
-- admin token, can import it. It outlives the workspace, as `retired_names` does.
CREATE TABLE former_secrets (
    digest       BYTEA PRIMARY KEY,
    former_owner BIGINT NOT NULL
);

-- A trigger, since secrets also go by cascade, and a replica of the release before may be the one that deletes them.
CREATE FUNCTION keep_former_secret() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO former_secrets (digest, former_owner) VALUES (OLD.digest, OLD.workspace_id)
    ON CONFLICT (digest) DO UPDATE SET former_owner = excluded.former_owner;
    RETURN NULL;
END $$;
CREATE TRIGGER keep_former_secret AFTER DELETE ON key_secrets FOR EACH ROW EXECUTE FUNCTION keep_former_secret();
