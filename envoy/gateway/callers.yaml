# The gRPC port trusts its callers, so only the gateway's proxies may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: keyward-callers, namespace: keyward}
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
  - from:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: POD_NAMESPACE}
      podSelector:
        matchLabels:
          gateway.envoyproxy.io/owning-gateway-name: NAME
          gateway.envoyproxy.io/owning-gateway-namespace: NAMESPACE
    ports: [{port: 9191}]
  # The REST API checks its own tokens, and the ops ports serve health and metrics.
  - ports: [{port: 8081}, {port: 9192}, {port: 9193}]
