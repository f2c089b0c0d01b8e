-- When a secret was last used after a rotation replaced it. Null for the current secret.
ALTER TABLE key_secrets ADD COLUMN last_used_at BIGINT;

-- Earlier releases did not tell a key's secrets apart. An overlap that they began takes its key's last use, so that it
-- does not pass for unused.
UPDATE key_secrets SET last_used_at = (
    SELECT a.last_used_at FROM key_activity a
    WHERE a.workspace_id = key_secrets.workspace_id AND a.key_id = key_secrets.key_id
) WHERE retires_at > 0;
