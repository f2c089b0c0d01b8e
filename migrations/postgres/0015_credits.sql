-- `holder` is `workspace`, `subscriber:<id>` or `key:<id>`. A balance outlives its key or its subscriber.
CREATE TABLE credit_balances (
    id           BIGINT PRIMARY KEY,
    workspace_id BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    holder       TEXT COLLATE "C" NOT NULL,
    meter        TEXT COLLATE "C" NOT NULL,
    balance      BIGINT NOT NULL,
    -- The next expiry or refill.
    due_at       BIGINT,
    -- JSON: see src/model/credits/balance.rs.
    state        TEXT NOT NULL,
    UNIQUE (workspace_id, holder, meter)
) WITH (fillfactor = 70);
CREATE INDEX credit_balances_due ON credit_balances (due_at) WHERE due_at IS NOT NULL;

-- A balance's entries sum to it, and those of one that was removed sum to 0. Ids sort by the time they were made.
CREATE TABLE credit_ledger (
    workspace_id BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    id           TEXT COLLATE "C" NOT NULL,
    balance_id   BIGINT NOT NULL,
    holder       TEXT COLLATE "C" NOT NULL,
    meter        TEXT COLLATE "C" NOT NULL,
    type         TEXT NOT NULL,
    amount       BIGINT NOT NULL,
    at           BIGINT NOT NULL,
    grant_id     TEXT,
    note         TEXT,
    PRIMARY KEY (workspace_id, id)
);
CREATE INDEX credit_ledger_by_holder ON credit_ledger (workspace_id, holder, id);
CREATE INDEX credit_ledger_grants ON credit_ledger (grant_id) WHERE type = 'grant';
CREATE UNIQUE INDEX credit_ledger_use ON credit_ledger (balance_id, at) WHERE type = 'use';

-- What makes a grant safe to repeat. The admin token has keys of its own, so a tenant cannot take one from it.
CREATE TABLE credit_grants (
    workspace_id    BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    by_admin_token  BOOLEAN NOT NULL,
    idempotency_key TEXT COLLATE "C" NOT NULL,
    -- Both are JSON.
    request         TEXT NOT NULL,
    answer          TEXT NOT NULL,
    PRIMARY KEY (workspace_id, by_admin_token, idempotency_key)
);

SELECT confine_to_scope(name) FROM unnest('{credit_balances,credit_ledger,credit_grants}'::regclass[]) AS name;
