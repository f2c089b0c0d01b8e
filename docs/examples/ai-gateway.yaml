# An AI gateway. A caller sends two credentials: ours in `x-gateway-key`, and their own for the provider.
#
# Put a long random text in the variable EVALS_KEY, and set the rest up through the REST API:
#
#   PUT /v1/plans/team {"limits": {"minute": 600}, "currency": "USD", "base_price": "49.00",
#     "prices": {"tokens": {"per": 1000000, "price": "3.00"}}}
#   POST /v1/workspaces {"slug": "acme", "name": "Acme", "plan": "team"}
#   POST /v1/workspaces/acme/keys {"name": "app"}
#   POST /v1/workspaces/acme/keys {"name": "finance", "role": "viewer"}
#   POST /v1/workspaces/acme/keys {"name": "trial"}
#   POST /v1/workspaces/acme/credits {"key_id": "<trial>", "meter": "tokens", "amount": 10000,
#     "idempotency_key": "welcome"}

strict: true

auth:
  headers: [x-gateway-key]
  # `Authorization` is always the provider's, so it is never read as one of our keys.
  schemes: []

# The built-in role `developer` has proxy:write and analytics:read. `viewer` has only the second.
key_defaults:
  role: developer

meters:
  tokens: {from: openai, reserve: 4000}

limits:
  budget: {per: key, meter: tokens, limits: {minute: 20000, month: 5000000}}

routes:
  # A chat counts in the budget, and in the credits of a key that has some.
  - path: /v1/chat/completions
    permission: "proxy:write"
    require_any_header: [authorization]
    meter: tokens
    limit: budget

  # Whichever of these headers the caller sends goes on to the provider.
  - path: "/v1/{*rest}"
    permission: "proxy:write"
    require_any_header: [authorization, x-api-key, x-goog-api-key]

  - {path: "/analytics/{*rest}", methods: GET, permission: "analytics:read", track_usage: false}

# A key that needs no database row. Its limits replace the plan's.
keys:
  - {id: evals, token_env: EVALS_KEY, workspace: acme, role: developer, limits: {minute: 6000}}
