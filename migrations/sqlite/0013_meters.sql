-- What a credential used of a meter on one day. An empty `key_id` stands for the whole workspace. It has no foreign key,
-- because a statement outlives its workspace. Of `requests` it has only what was prepaid: the rest is in `billing`.
CREATE TABLE meter_days (
    workspace_id INTEGER NOT NULL,
    key_id       TEXT NOT NULL,
    day          INTEGER NOT NULL,
    meter        TEXT NOT NULL,
    quantity     INTEGER NOT NULL,
    -- Each is a part of the quantity.
    estimated    INTEGER NOT NULL,
    prepaid      INTEGER NOT NULL,
    PRIMARY KEY (workspace_id, key_id, day, meter)
) STRICT, WITHOUT ROWID;
CREATE INDEX meter_days_by_day ON meter_days (day);

ALTER TABLE usage_requests ADD COLUMN meter TEXT;
ALTER TABLE usage_requests ADD COLUMN quantity INTEGER;
ALTER TABLE usage_requests ADD COLUMN estimated INTEGER;
