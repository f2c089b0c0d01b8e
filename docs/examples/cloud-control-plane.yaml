# A cloud's control plane, whose paths name the customer. A company is an organization, each of its projects is a
# workspace, and each environment is a site. See ../concepts.md.
#
# These REST calls make a CI key that may read deployments in both environments, and change them only in staging:
#
#   POST /v1/orgs {"slug": "acme", "name": "Acme", "max_key_lifetime_days": 365}
#   POST /v1/workspaces {"slug": "payments", "name": "Payments", "org": "acme"}
#   POST /v1/workspaces/payments/sites {"id": "payments-staging"}
#   POST /v1/workspaces/payments/sites {"id": "payments-production"}
#   PUT /v1/workspaces/payments/roles/deployer {"permissions": ["deployments:read"],
#     "grants": [{"sites": ["payments-staging"], "permissions": ["deployments:manage"]}]}
#   POST /v1/workspaces/payments/keys {"name": "ci", "role": "deployer", "allowed_ips": ["203.0.113.0/24"]}

strict: true

auth:
  headers: [ld-api-key]
  # Renames the header `x-keyward-request`. Do so in envoy.yaml too, for the 503s that Envoy writes itself.
  request_id_header: ld-request
  # The load balancer in front of Envoy. Without it, every client would have the balancer's address.
  trusted_proxies: [127.0.0.1]

# New keys expire after 90 days. One may be given longer, up to its organization's `max_key_lifetime_days`.
key_defaults:
  expires_in: 90d

# Customers manage their own keys through the REST API, so limit how often each key may call it.
admin:
  limits: {minute: 300}

routes:
  # `{org}`, `{workspace}` and `{site}` must be the key's own. Anybody else's gets 404.
  - path: "/orgs/{org}/projects/{workspace}/environments/{site}/deployments/{*rest}"
    methods: GET
    permission: "deployments:read"
  - path: "/orgs/{org}/projects/{workspace}/environments/{site}/deployments/{*rest}"
    permission: "deployments:manage"

  # `:any` turns that check off, so any key may read any organization's templates.
  - {path: "/orgs/{org:any}/templates", methods: GET}
