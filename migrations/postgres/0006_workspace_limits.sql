-- Both are JSON: the overrides of a workspace's limits, and every change of its billing day.
ALTER TABLE workspaces ADD COLUMN limit_overrides TEXT NOT NULL DEFAULT 'null';
ALTER TABLE workspaces ADD COLUMN billing_days TEXT NOT NULL DEFAULT '[]';
