# An AI gateway, which passes calls on to model providers and charges for the tokens that they use.
# A caller sends two credentials: a Keyward key in `x-gateway-key`, and their own for the provider.
# See ../metering.md and ../credits.md.
#
# Put a long random text in the variable EVALS_KEY. Then make a plan, a customer and three keys through the
# REST API. The last call gives the key `trial` 10,000 tokens, and `<trial>` stands for that key's id.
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
  # `Authorization` is always the provider's, so it is never read as a Keyward key.
  schemes: []

# A new key gets the built-in role `developer`, which holds proxy:write and analytics:read.
# The key `finance` has the role `viewer`, which holds only analytics:read.
key_defaults:
  role: developer

# Reads the tokens from each response. Until they are known, a request holds 4,000.
meters:
  tokens: {from: openai, reserve: 4000}

limits:
  budget: {per: key, meter: tokens, limits: {minute: 20000, month: 5000000}}

routes:
  # A chat's tokens count in the budget, and come out of the key's credits if it has any.
  - path: /v1/chat/completions
    permission: "proxy:write"
    require_any_header: [authorization]
    meter: tokens
    limit: budget

  # Other calls are not metered. They need one of these provider credentials, which is passed on.
  - path: "/v1/{*rest}"
    permission: "proxy:write"
    require_any_header: [authorization, x-api-key, x-goog-api-key]

  - {path: "/analytics/{*rest}", methods: GET, permission: "analytics:read", track_usage: false}

# A static key, which lives here and not in the database. Its limits replace the plan's.
keys:
  - {id: evals, token_env: EVALS_KEY, workspace: acme, role: developer, limits: {minute: 6000}}
