-- The outbox: one event for one receiver. Only the admin token reads it.
CREATE TABLE webhook_deliveries (
    id              TEXT PRIMARY KEY,
    -- A hash of the receiver's whole URL.
    receiver        TEXT NOT NULL,
    url             TEXT NOT NULL,
    type            TEXT NOT NULL,
    body            TEXT NOT NULL,
    status          TEXT NOT NULL,
    attempts        INTEGER NOT NULL,
    created_at      INTEGER NOT NULL,
    last_attempt_at INTEGER,
    last_error      TEXT,
    -- Null unless it is pending. During an attempt, when another replica may take over.
    next_attempt_at INTEGER,
    give_up_at      INTEGER NOT NULL
) STRICT;
CREATE INDEX webhook_deliveries_by_age ON webhook_deliveries (created_at, id);
CREATE INDEX webhook_deliveries_due ON webhook_deliveries (receiver, next_attempt_at) WHERE next_attempt_at IS NOT NULL;
