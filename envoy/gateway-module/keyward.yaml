auth:
  mode: enforce        # start with shadow where clients have no keys yet
  trusted_proxies: []  # whatever connects to the proxy on behalf of clients; see docs/istio.md

# Every request that a route of the gateway matches is judged here, so list its open paths too. The first match wins.
routes:
  # - {hosts: [www.example.com], path: "/{*rest}", access: public}
  - {path: "/{*rest}"}   # any valid key
