# Keyward's configuration. `keyward check` validates it. A commented line shows a default or an example.

# A warning, such as for a route that can never match, is an error.
strict: true

# Where Envoy finds Keyward. This port trusts its callers, so only Envoy should be able to reach it.
grpc_addr: "127.0.0.1:9191"
# admin_addr: "127.0.0.1:8081"   # the REST API and the console
# ops_addr: "127.0.0.1:9192"     # health checks
# data_dir: keyward-data

# Where clients reach your API. The console puts it in its examples.
gateway_url: "http://127.0.0.1:8080"

auth:
  mode: enforce          # shadow: decide and log, but let everything through
  headers: [x-api-key]   # tried in order, and then Authorization: Bearer
  trusted_proxies: []    # the CIDRs of load balancers in front of Envoy

admin:
  limits: {minute: 6000}   # for each key that calls the REST API

# The first match wins, and a request that matches none is refused.
routes:
  # - {path: /health, access: public}
  # - {path: "/orders/{id}", methods: [DELETE], permission: "orders:delete"}
  # - {path: "/reports/{*rest}", permission: "reports:read", cost: 5}
  - {path: "/{*rest}"}   # any valid key. Keep it last

# Keys are usually made through the REST API. They can live here too.
# keys:
#   - {id: ci, token_env: CI_KEY, workspace: acme, permissions: ["orders:*"], limits: {minute: 600}}
