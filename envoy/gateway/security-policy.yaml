# For Envoy Gateway 1.8 and later.
# A Gateway takes one SecurityPolicy, the oldest. If yours has one, move `extAuth` into it: this one would guard nothing.
# One on a listener, or on a route without `mergeType`, replaces this one there, and clients can then forge x-keyward-*
# headers. Open a path with `access: public` in keyward.yaml instead.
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
      backendSettings:
        # Every request in flight may be waiting on Keyward. At the default of 1,024, a burst would turn into 503s.
        circuitBreaker: {maxParallelRequests: 100000, maxPendingRequests: 100000, maxParallelRetries: 100000}
        # Another replica answers for one that is stopping or gone. A retry does not avoid the last one, so take turns.
        loadBalancer: {type: RoundRobin}
        retry:
          numRetries: 5
          retryOn:
            triggers: [connect-failure, refused-stream, reset, unavailable]
          perRetry:
            # Envoy takes maxInterval as the timeout of each try too. Below the call's own timeout, it would repeat
            # calls that are merely slow, and so count them twice.
            backOff: {baseInterval: 2ms, maxInterval: 10s}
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
