-- What has been erased, for the entries that were still on their way. A fingerprint is 24 bits of a hash: too few to
-- tell the address or the subscriber from.
CREATE TABLE usage_erasures (
    workspace_id BIGINT NOT NULL REFERENCES workspaces ON DELETE CASCADE,
    fingerprint  BIGINT NOT NULL,
    erased_at    BIGINT NOT NULL,
    PRIMARY KEY (workspace_id, fingerprint)
);
SELECT confine_to_scope('usage_erasures');
