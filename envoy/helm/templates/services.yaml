{{- $isFleet := .Values.database.secret }}
{{- $suffixes := list "" "-admin" }}
{{- if .Values.istio.filters }}
  {{- /* A second name gives ext_proc connections of its own, so that long streams do not hold up key checks. */}}
  {{- $suffixes = concat $suffixes (list "-ratelimit" "-shaping") }}
{{- else if and $isFleet (eq .Values.proxy.kind "envoy") }}
  {{- $suffixes = append $suffixes "-replicas" }}
{{- end }}
{{- range $suffix := $suffixes }}
{{- $deployment := "" }}
{{- if and $isFleet (eq $suffix "-ratelimit") }}{{ $deployment = $suffix }}{{ end }}
---
apiVersion: v1
kind: Service
metadata: {{- include "keyward.metadata" (list $ $suffix) | nindent 2 }}
    {{- if hasPrefix "istio" $.Values.proxy.kind }}
    istio.io/use-waypoint: none # or a guarded namespace's waypoint would check the calls to Keyward too
    {{- end }}
  {{- if and $isFleet (eq $suffix "-admin") }}
  # A pod's annotations can name one port, and that is the gateway's.
  annotations:
    prometheus.io/scrape: {{ get $.Values.podAnnotations "prometheus.io/scrape" | default "true" | quote }}
    prometheus.io/port: "9193"
  {{- end }}
spec:
  {{- if eq $suffix "-replicas" }}
  clusterIP: None
  {{- end }}
  selector: {{- include "keyward.selector" (list $ $deployment) | nindent 4 }}
  ports:
  {{- if eq $suffix "-admin" }}
  - {name: http, port: 8081, targetPort: admin, appProtocol: http}
  {{- else }}
  - {name: grpc, port: 9191, targetPort: grpc, appProtocol: grpc}
  {{- end }}
{{- end }}
