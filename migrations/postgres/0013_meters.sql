-- What a credential used of a meter on one day. An empty `key_id` stands for the whole workspace. It has no foreign key,
-- because a statement outlives its workspace. Of `requests` it has only what was prepaid: the rest is in `billing`.
CREATE TABLE meter_days (
    workspace_id BIGINT NOT NULL,
    key_id       TEXT COLLATE "C" NOT NULL,
    day          BIGINT NOT NULL,
    meter        TEXT COLLATE "C" NOT NULL,
    quantity     BIGINT NOT NULL,
    -- Each is a part of the quantity.
    estimated    BIGINT NOT NULL,
    prepaid      BIGINT NOT NULL,
    PRIMARY KEY (workspace_id, key_id, day, meter)
);
CREATE INDEX meter_days_by_day ON meter_days (day);
SELECT confine_to_scope('meter_days');

ALTER TABLE usage_requests ADD COLUMN meter TEXT;
ALTER TABLE usage_requests ADD COLUMN quantity BIGINT;
ALTER TABLE usage_requests ADD COLUMN estimated BOOLEAN;
