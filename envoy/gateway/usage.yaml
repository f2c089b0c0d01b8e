# Reports usage. It takes effect once the Gateway names it:
#
#   spec:
#     infrastructure:
#       parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: keyward}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: {name: keyward, namespace: NAMESPACE}
spec:
  mergeType: StrategicMerge # without it, this replaces the GatewayClass's EnvoyProxy
  telemetry:
    accessLog:
      # A list is replaced even so. If the class has access logs of its own, put them in place of the second item.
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
      - sinks: # Envoy Gateway's default log
        - {type: File, file: {path: /dev/stdout}}
