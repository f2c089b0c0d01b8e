-- What has been erased, for the entries that were still on their way. A fingerprint is 24 bits of a hash of the address
-- or the subscriber, which can confirm a guess and no more.
CREATE TABLE usage_erasures (
    workspace_id BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    fingerprint  BIGINT NOT NULL,
    erased_at    BIGINT NOT NULL,
    PRIMARY KEY (workspace_id, fingerprint)
);
SELECT confine_to_scope('usage_erasures');
CREATE INDEX usage_erasures_by_time ON usage_erasures (workspace_id, erased_at);
