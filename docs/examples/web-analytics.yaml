# Web analytics, where each customer's website is a site. Older tracking snippets send their site's id as a bearer
# token, and newer clients send a key. Both work here. See "Site routes" in ../gateway.md.
#
# Make a plan, a customer, a site and two keys through the REST API:
#
#   PUT /v1/plans/standard {"limits": {"second": 200}, "shared_limits": {"month": 10000000}}
#   POST /v1/workspaces {"slug": "acme", "name": "Acme", "plan": "standard"}
#   POST /v1/workspaces/acme/sites {"id": "acme-shop"}
#   POST /v1/workspaces/acme/keys {"name": "collector", "permissions": ["ingest:write"]}
#   POST /v1/workspaces/acme/keys {"name": "dashboard", "permissions": ["query:read"], "read_only": true}
#
# Once a site's clients all send a key, `"require_key": true` on the site stops its id from being accepted.

strict: true

key_formats:
  secret: "sk_{workspace}_"

routes:
  - {path: /health, access: public}

  # Takes `Authorization: Bearer <site id>`, or a key with `X-Site-Id`. `x-keyward-auth` tells the upstream which.
  - path: /v1/events
    methods: POST
    permission: "ingest:write"
    site: {require_api_key: tag}

  # A site's id is public, so reading needs a key. A query is a POST that only reads, so read-only keys may send it.
  - path: /v1/query
    methods: POST
    permission: "query:read"
    site: {require_api_key: require}
    allow_read_only: true
    cost: 5

  # The site in the path must belong to the key's workspace.
  - path: "/v1/sites/{site}/reports/{report}.csv"
    methods: GET
    permission: "query:read"
    cost: 20
