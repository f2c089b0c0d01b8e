-- A line's `month` is the start of its period. This is the end, or null for a calendar month.
ALTER TABLE billing ADD COLUMN period_end BIGINT;

-- The billing days of deleted workspaces, whose last entries may still be on their way.
CREATE TABLE former_billing_days (
    former_owner BIGINT PRIMARY KEY,
    billing_days TEXT NOT NULL
);
