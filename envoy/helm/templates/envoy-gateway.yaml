{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- if eq $proxy.kind "envoy-gateway" }}
{{- $name := include "keyward.name" . }}
{{- $backend := dict "name" $name "namespace" .Release.Namespace "port" 9191 | toJson }}
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata: {{- include "keyward.metadata" (list . "") | nindent 2 }}
spec:
  from:
  - {group: gateway.envoyproxy.io, kind: SecurityPolicy, namespace: {{ quote $proxy.namespace }}}
  - {group: gateway.envoyproxy.io, kind: EnvoyProxy, namespace: {{ quote $proxy.namespace }}}
  to:
  - {group: "", kind: Service, name: {{ $name }}}
---
# Reports usage, once the Gateway names it. It is there without the guard too, so that this reference always holds.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: {{ $name }}
  namespace: {{ quote $proxy.namespace }}
  labels: {{- include "keyward.labels" . | nindent 4 }}
spec:
  mergeType: StrategicMerge # without it, this replaces the GatewayClass's EnvoyProxy
  telemetry:
    accessLog:
      settings:
      - sinks:
        - type: ALS
          als:
            type: HTTP
            logName: keyward
            backendRefs: [{{ $backend }}]
            http:
              responseHeaders: [x-rows-returned, idempotent-replayed, grpc-status]
              responseTrailers: [grpc-status]
      {{- include "keyward.items" .Values.envoyGateway.accessLogs | indent 6 }}
{{- if or .Values.guard.enabled .Values.envoyGateway.securityPolicy }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata: {{- include "keyward.wiringMetadata" . | nindent 2 }}
spec:
  targetRefs:
  - {group: gateway.networking.k8s.io, kind: Gateway, name: {{ quote $proxy.gateway }}}
  {{- if .Values.guard.enabled }}
  extAuth:
    grpc:
      backendRefs: [{{ $backend }}]
      # envoy/gateway/security-policy.yaml gives the reason for each.
      backendSettings:
        circuitBreaker: {maxParallelRequests: 100000, maxPendingRequests: 100000, maxParallelRetries: 100000}
        loadBalancer: {type: RoundRobin}
        retry:
          numRetries: 5
          retryOn:
            triggers: [connect-failure, refused-stream, reset, unavailable]
          perRetry:
            backOff: {baseInterval: 2ms, maxInterval: 10s}
    timeout: 2s
    failOpen: false
    statusOnError: 503
  {{- end }}
  {{- range $field, $value := .Values.envoyGateway.securityPolicy }}
  {{ quote $field }}: {{ toJson $value }}
  {{- end }}
{{- end }}
{{- end }}
