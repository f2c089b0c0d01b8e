-- Keyward's code, if it refused the request.
ALTER TABLE usage_requests ADD COLUMN refusal TEXT;
-- An id that starts with `occurred_at` is found by its time. Only the wholly random ids of 0.1.0 need an index.
ALTER TABLE usage_requests ADD COLUMN has_random_id INTEGER NOT NULL DEFAULT 1;

CREATE INDEX usage_requests_by_key ON usage_requests (workspace_id, key_id, occurred_at);
CREATE INDEX usage_requests_by_status ON usage_requests (workspace_id, status_code, occurred_at) WHERE status_code <> 200;
CREATE INDEX usage_requests_by_refusal ON usage_requests (workspace_id, refusal, occurred_at) WHERE refusal IS NOT NULL;
CREATE INDEX usage_requests_by_random_id ON usage_requests (workspace_id, request_id) WHERE has_random_id;
