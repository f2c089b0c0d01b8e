-- What a statement needs of the past. A row says what was in force up to the instant `until`, and after the last row the
-- present is. None has a foreign key, because a statement outlives its workspace and its plan.
CREATE TABLE former_plans (
    workspace_id BIGINT NOT NULL,
    until        BIGINT NOT NULL,
    plan         TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (workspace_id, until)
);

CREATE TABLE former_prices (
    plan    TEXT COLLATE "C" NOT NULL,
    until   BIGINT NOT NULL,
    -- JSON: see src/model/pricing.rs.
    pricing TEXT NOT NULL,
    PRIMARY KEY (plan, until)
);

CREATE TABLE former_workspaces (
    workspace_id BIGINT PRIMARY KEY,
    slug         TEXT COLLATE "C" NOT NULL,
    plan         TEXT COLLATE "C" NOT NULL,
    billing_days TEXT NOT NULL,
    created_at   BIGINT NOT NULL,
    deleted_at   BIGINT NOT NULL
);

SELECT confine_to_scope(name) FROM unnest('{former_plans,former_workspaces}'::regclass[]) AS name;
