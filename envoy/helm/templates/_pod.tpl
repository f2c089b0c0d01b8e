{{/* What the Deployments have in common. */}}

{{- define "keyward.image" -}}
{{- $image := .Values.image }}
{{- /* A colon before the last slash belongs to the registry's port. */}}
{{- if not (contains ":" (base $image.repository)) }}
  {{- printf "%s:%s" $image.repository ($image.tag | default .Chart.AppVersion) | quote }}
{{- else if $image.tag }}
  {{- fail "image.repository has a tag or a digest already, so leave image.tag out." }}
{{- else }}
  {{- quote $image.repository }}
{{- end }}
{{- end }}

{{/* Takes the root and the suffix of a Deployment that runs Keyward. */}}
{{- define "keyward.podMetadata" -}}
{{- $root := first . }}
{{- $values := $root.Values }}
{{- $labels := merge (include "keyward.selector" . | fromYaml) (include "keyward.allPods" $root | fromYaml) }}
{{- $annotations := dict "prometheus.io/scrape" "true" "prometheus.io/port" "9192" }}
{{- $annotations = mergeOverwrite $annotations $values.podAnnotations }}
{{- if hasPrefix "istio" $values.proxy.kind }}
  {{- /* The mesh enforces who may call the gRPC port, so the pod joins it whatever its namespace says. */}}
  {{- $usual := ternary "ambient" "sidecar" (eq $values.proxy.kind "istio-waypoint") }}
  {{- if eq ($values.istio.dataplane | default $usual) "ambient" }}
    {{- $_ := set $labels "istio.io/dataplane-mode" "ambient" }}
  {{- else }}
    {{- $_ := set $labels "sidecar.istio.io/inject" "true" }}
  {{- end }}
  {{- /* Keyward reaches its stores through the sidecar, from start-up until its last flush. */}}
  {{- $sidecar := dict "holdApplicationUntilProxyStarts" true "terminationDrainDuration" "26s" }}
  {{- range $field, $value := get $annotations "proxy.istio.io/config" | fromYaml }}
    {{- $_ := set $sidecar $field $value }}
  {{- end }}
  {{- with $sidecar.Error }}
    {{- fail (print "proxy.istio.io/config in podAnnotations must be a map in YAML or JSON: " .) }}
  {{- end }}
  {{- $_ := set $annotations "proxy.istio.io/config" (toJson $sidecar) }}
  {{- if and $values.database.secret (not (last .)) }}
    {{- /* The sidecar passes on one port's metrics. Prometheus reads the other itself, which strict mTLS would refuse. */}}
    {{- $excluded := "traffic.sidecar.istio.io/excludeInboundPorts" }}
    {{- $_ := set $annotations $excluded (list (get $annotations $excluded) "9193" | compact | join ",") }}
  {{- end }}
{{- end }}
{{- range $label, $value := $values.podLabels }}
  {{- if and (hasKey $labels $label) (ne (get $labels $label) $value) }}
    {{- fail (printf "podLabels must not have %s, which the chart decides." $label) }}
  {{- end }}
{{- end -}}
labels: {{ merge $labels $values.podLabels | toJson }}
annotations: {{ toJson $annotations }}
{{- end }}

{{/* Takes the root and the suffix of any Deployment. */}}
{{- define "keyward.podSettings" -}}
{{- $root := first . -}}
# Kubernetes would set variables such as KEYWARD_PORT, which look like Keyward's own.
enableServiceLinks: false
terminationGracePeriodSeconds: 30 # Keyward exits within 25 s
securityContext: {{ toJson $root.Values.podSecurityContext }}
topologySpreadConstraints:
- maxSkew: 1
  topologyKey: kubernetes.io/hostname
  whenUnsatisfiable: ScheduleAnyway
  labelSelector:
    matchLabels: {{- include "keyward.selector" . | nindent 6 }}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $field, $value := pick $root.Values "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{- define "keyward.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* Takes the root, and then the values whose Secrets the container needs. */}}
{{- define "keyward.env" -}}
{{- $values := (first .).Values }}
{{- $variables := dict "database" "DATABASE_URL" "redis" "REDIS_URL" "adminToken" "ADMIN_TOKEN" -}}
env:
{{- $hasLogFormat := false }}
{{- range $values.env }}{{ if eq .name "KEYWARD_LOG_FORMAT" }}{{ $hasLogFormat = true }}{{ end }}{{ end }}
{{- if not $hasLogFormat }}
- {name: KEYWARD_LOG_FORMAT, value: json}
{{- end }}
{{- range $name := rest . }}
{{- $source := get $values $name }}
{{- if $source.secret }}
- name: KEYWARD_{{ get $variables $name }}
  valueFrom:
    secretKeyRef: {name: {{ quote $source.secret }}, key: {{ quote $source.key }}}
{{- end }}
{{- end }}
{{- include "keyward.items" $values.env }}
{{- end }}

{{/* Continues a list. */}}
{{- define "keyward.items" -}}
{{- range . }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* Takes the name of an ops port, and how many times the start-up probe may fail. */}}
{{- define "keyward.liveness" -}}
startupProbe:
  httpGet: {path: /healthz, port: {{ first . }}}
  periodSeconds: 2
  failureThreshold: {{ last . }}
livenessProbe:
  httpGet: {path: /healthz, port: {{ first . }}}
  timeoutSeconds: 5
{{- end }}

{{- define "keyward.readiness" -}}
readinessProbe:
  httpGet: {path: /readyz, port: ops}
  periodSeconds: 2
{{- end }}

{{/* Takes the root and the suffix of a Deployment. */}}
{{- define "keyward.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "keyward.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "keyward.selector" . | nindent 6 }}
{{- end }}
