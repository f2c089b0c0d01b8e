-- When a secret that a rotation replaced was last presented. Null for the current secret.
ALTER TABLE key_secrets ADD COLUMN last_used_at BIGINT;
