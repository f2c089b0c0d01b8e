-- What a statement needs of the past. A row says what was in force up to the instant `until`, and after the last row the
-- present is. None has a foreign key, because a statement outlives its workspace and its plan.
CREATE TABLE former_plans (
    workspace_id INTEGER NOT NULL,
    until        INTEGER NOT NULL,
    plan         TEXT NOT NULL,
    PRIMARY KEY (workspace_id, until)
) STRICT;

CREATE TABLE former_prices (
    plan    TEXT NOT NULL,
    until   INTEGER NOT NULL,
    -- JSON: see src/model/pricing.rs.
    pricing TEXT NOT NULL,
    PRIMARY KEY (plan, until)
) STRICT;

CREATE TABLE former_workspaces (
    workspace_id INTEGER PRIMARY KEY,
    slug         TEXT NOT NULL,
    plan         TEXT NOT NULL,
    billing_days TEXT NOT NULL,
    created_at   INTEGER NOT NULL,
    deleted_at   INTEGER NOT NULL
) STRICT;
