-- The console's sessions. Signing out deletes the row, which ends every copy of the cookie.
CREATE TABLE console_sessions (
    id         BYTEA PRIMARY KEY,
    expires_at BIGINT NOT NULL
);
CREATE INDEX console_sessions_by_expiry ON console_sessions (expires_at);
