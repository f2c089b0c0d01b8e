-- A filter by action, actor or time reads this narrow index, and of the wide rows only those that match. It takes the
-- place of `audit_by_workspace`, so that an import writes to just one index more. New keys' ids rise, so it appends to both.
CREATE INDEX audit_by_id ON audit (workspace_id, id, at, action, actor);
CREATE INDEX audit_by_target ON audit (workspace_id, target, id);
DROP INDEX audit_by_workspace;
