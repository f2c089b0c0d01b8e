{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- if hasPrefix "istio" $proxy.kind }}
{{- $name := include "keyward.name" . }}
{{- $domain := include "keyward.domain" . }}

{{- if .Values.database.secret }}
{{- range $suffix := ternary (list "" "-shaping") (list "") .Values.istio.filters }}
---
# A dead replica's sidecar still answers. With this, a proxy leaves that replica out from its first failed call.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {{- include "keyward.metadata" (list $ $suffix) | nindent 2 }}
spec:
  host: {{ $name }}{{ $suffix }}.{{ $domain }}
  trafficPolicy:
    outlierDetection:
      {consecutiveGatewayErrors: 1, interval: 1s, baseEjectionTime: 5s, maxEjectionPercent: 50, minHealthPercent: 1}
    loadBalancer:
      localityLbSetting: {enabled: false}
{{- end }}
{{- end }}

{{- if .Values.guard.enabled }}
{{- $target := dict "selector" (dict "matchLabels" $proxy.labels) }}
{{- $filterTarget := dict "workloadSelector" (dict "labels" $proxy.labels) }}
{{- if $proxy.gateway }}
  {{- $target = dict "targetRefs" (list (dict "group" "gateway.networking.k8s.io" "kind" "Gateway" "name" $proxy.gateway)) }}
  {{- $filterTarget = $target }}
{{- end }}
{{- $isSidecar := eq $proxy.kind "istio-sidecar" }}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {{- include "keyward.wiringMetadata" . | nindent 2 }}
spec:
  {{- toYaml $target | nindent 2 }}
  action: CUSTOM
  provider: {name: {{ include "keyward.provider" . | quote }}}
  # Every request. One that skipped Keyward would keep the x-keyward-* headers that its client wrote.
  rules:
  - {}
---
apiVersion: telemetry.istio.io/v1
kind: Telemetry
metadata: {{- include "keyward.wiringMetadata" . | nindent 2 }}
spec:
  {{- toYaml $target | nindent 2 }}
  accessLogging:
  - providers:
    - name: {{ include "keyward.provider" . }}-usage
    {{- range .Values.istio.accessLogProviders }}
    - name: {{ quote . }}
    {{- end }}
    {{- if $isSidecar }}
    match: {mode: SERVER}
    {{- end }}

{{- if .Values.istio.filters }}
{{- $filters := .Files.Get "files/istio-filters.yaml" }}
{{- $filters = regexReplaceAll `keyward(-\w+)?\.keyward\.svc\.cluster\.local` $filters (print $name "${1}." $domain) }}
{{- if $isSidecar }}
  {{- $filters = replace "context: GATEWAY" "context: SIDECAR_INBOUND" $filters }}
{{- end }}
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: {{- include "keyward.wiringMetadata" . | nindent 2 }}
spec:
  {{- toYaml $filterTarget | nindent 2 }}
  configPatches: {{- (fromYaml $filters).spec.configPatches | toYaml | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
