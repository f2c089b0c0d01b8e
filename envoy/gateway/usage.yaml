# Reports usage. It takes effect once the Gateway names it:
#
#   spec:
#     infrastructure:
#       parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: keyward}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: {name: keyward, namespace: NAMESPACE}
spec:
  telemetry:
    accessLog:
      settings:
      - sinks:
        - type: ALS
          als:
            type: HTTP
            logName: keyward
            backendRefs:
            - {name: keyward, namespace: keyward, port: 9191}
            http:
              responseHeaders: [x-rows-returned, idempotent-replayed, grpc-status]
              responseTrailers: [grpc-status]
