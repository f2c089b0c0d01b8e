-- The console's sessions. Signing out deletes the row, which ends every copy of the cookie.
CREATE TABLE console_sessions (
    -- The SHA-256 of the id in the cookie, so that nobody who reads this table can make a cookie.
    digest     BLOB PRIMARY KEY,
    -- As the audit log names them.
    actor      TEXT NOT NULL,
    -- A member's organization, since two of those may each have a person of one name. Empty for anybody else.
    org        TEXT NOT NULL,
    -- After single sign-on, what the provider said of the person, as JSON.
    identity   TEXT,
    expires_at INTEGER NOT NULL
) STRICT;
CREATE INDEX console_sessions_by_actor ON console_sessions (actor, org, expires_at);
CREATE INDEX console_sessions_by_expiry ON console_sessions (expires_at);
