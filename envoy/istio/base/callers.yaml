# Who may call Keyward. The gRPC port trusts its callers: they can test keys, spend quota and report usage.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: keyward-callers, namespace: keyward}
spec:
  action: ALLOW
  rules:
  - from:
    - source:
        principals: [cluster.local/ns/NAMESPACE/sa/SERVICE_ACCOUNT] # settings.yaml fills in the capitals
    to:
    - operation: {ports: ["9191"]}
  # The REST API checks its own tokens, and the ops ports serve health and metrics.
  - to:
    - operation: {ports: ["8081", "9192", "9193"]}
