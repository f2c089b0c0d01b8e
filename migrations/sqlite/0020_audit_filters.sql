CREATE INDEX audit_by_target ON audit (workspace_id, target, id);
