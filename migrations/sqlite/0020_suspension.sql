-- `active` or `suspended`.
ALTER TABLE workspaces ADD COLUMN status TEXT NOT NULL DEFAULT 'active';
