-- Keyward's code, if it refused the request.
ALTER TABLE usage_requests ADD COLUMN refusal TEXT COLLATE "C";
-- An id that starts with `occurred_at` is found by its time. Only the wholly random ids of 0.1.0 need an index.
ALTER TABLE usage_requests ADD COLUMN has_random_id BOOLEAN NOT NULL DEFAULT true;

-- `ONLY` leaves the existing days as they are, since indexing them could take hours. Each new day gets these.
CREATE INDEX usage_requests_by_key ON ONLY usage_requests (workspace_id, key_id, occurred_at);
CREATE INDEX usage_requests_by_status ON ONLY usage_requests (workspace_id, status_code, occurred_at) WHERE status_code <> 200;
CREATE INDEX usage_requests_by_refusal ON ONLY usage_requests (workspace_id, refusal, occurred_at) WHERE refusal IS NOT NULL;
CREATE INDEX usage_requests_by_random_id ON ONLY usage_requests (workspace_id, request_id) WHERE has_random_id;

-- COPY refuses a table whose row-level security binds the role. So Keyward copies into the partitions, where the owner
-- is not bound, and reads and changes rows only through `usage_requests`, where it is.
DO $$
DECLARE
    day regclass;
BEGIN
    FOR day IN SELECT inhrelid FROM pg_inherits WHERE inhparent = 'usage_requests'::regclass LOOP
        EXECUTE format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', day);
    END LOOP;
END $$;

-- Checking the foreign key costs more than storing the row. Ingest locks each workspace once, and this is the cascade.
ALTER TABLE usage_requests DROP CONSTRAINT usage_requests_workspace_id_fkey;
CREATE FUNCTION delete_workspace_rows() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format('DELETE FROM %I WHERE workspace_id = $1', TG_ARGV[0]) USING OLD.id;
    RETURN NULL;
END $$;
CREATE TRIGGER delete_usage_requests AFTER DELETE ON workspaces
FOR EACH ROW EXECUTE FUNCTION delete_workspace_rows('usage_requests');
