# For Envoy Gateway 1.8 and later.
# A SecurityPolicy on a route replaces this one there, and that route's clients can then forge x-keyward-* headers.
# Open a path with `access: public` in keyward.yaml instead.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {name: keyward, namespace: NAMESPACE, labels: {keyward-role: wiring}}
spec:
  targetRefs:
  - {group: gateway.networking.k8s.io, kind: Gateway, name: NAME}
  extAuth:
    grpc:
      backendRefs:
      - {name: keyward, namespace: keyward, port: 9191}
    timeout: 2s
    failOpen: false
    statusOnError: 503 # the default is 403, which clients take for a bad key
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: {name: keyward, namespace: keyward}
spec:
  from:
  - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: NAMESPACE}
  - {group: gateway.envoyproxy.io, kind: EnvoyProxy, namespace: NAMESPACE}
  to:
  - {group: "", kind: Service, name: keyward}
