{{/* Names, labels, and the settings that follow from others. */}}

{{/* Short enough for any suffix here, and still distinct. */}}
{{- define "keyward.shorten" -}}
{{- if gt (len .) 52 }}{{ trunc 43 . | trimSuffix "-" }}-{{ sha256sum . | trunc 8 }}{{ else }}{{ . }}{{ end }}
{{- end }}

{{/* A Service's name starts with a letter and has no dot, which a release's need not. */}}
{{- define "keyward.name" -}}
{{- $release := replace "." "-" .Release.Name }}
{{- include "keyward.shorten" (ternary $release (print "keyward-" $release) (hasPrefix "keyward" $release)) }}
{{- end }}

{{/* Istio's providers are mesh-wide, so two releases of one name need two. */}}
{{- define "keyward.provider" -}}
{{- $name := include "keyward.name" . }}
{{- $distinct := ternary $name (print $name "-" .Release.Namespace) (eq $name .Release.Namespace) }}
{{- .Values.istio.provider | default (include "keyward.shorten" $distinct) }}
{{- end }}

{{/* What follows a Service's name in its host name. */}}
{{- define "keyward.domain" -}}
{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{/* Takes the root and a suffix for the name. */}}
{{- define "keyward.metadata" -}}
{{- $root := first . -}}
name: {{ include "keyward.name" $root }}{{ last . }}
namespace: {{ quote $root.Release.Namespace }}
labels: {{- include "keyward.labels" $root | nindent 2 }}
{{- end }}

{{/* For what sends the proxies to Keyward. Argo CD applies a later wave once the earlier is healthy. */}}
{{- define "keyward.wiringMetadata" -}}
name: {{ include "keyward.name" . }}
namespace: {{ (include "keyward.proxy" . | fromYaml).namespace | quote }}
labels: {{- include "keyward.labels" . | nindent 2 }}
  keyward-role: wiring
annotations: {argocd.argoproj.io/sync-wave: "1"}
{{- end }}

{{- define "keyward.labels" -}}
app.kubernetes.io/instance: {{ quote .Release.Name }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes the root and the suffix of a Deployment. */}}
{{- define "keyward.selector" -}}
app.kubernetes.io/name: keyward{{ last . }}
app.kubernetes.io/instance: {{ quote (first .).Release.Name }}
{{- end }}

{{/* Every pod of the release that runs Keyward. The namespace may hold others. */}}
{{- define "keyward.allPods" -}}
app.kubernetes.io/part-of: keyward
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end }}

{{/* The value `proxy`, with the defaults of its kind. */}}
{{- define "keyward.proxy" -}}
{{- $proxy := .Values.proxy }}
{{- $defaults := dict "namespace" .Release.Namespace }}
{{- if and (eq $proxy.kind "istio-gateway") $proxy.gateway }}
  {{- $defaults = dict "namespace" "istio-system" "serviceAccount" (print $proxy.gateway "-istio") }}
{{- else if eq $proxy.kind "istio-gateway" }}
  {{- $defaults = dict "namespace" "istio-system" "labels" (dict "istio" "ingressgateway") }}
  {{- $_ := set $defaults "serviceAccount" "istio-ingressgateway-service-account" }}
{{- else if eq $proxy.kind "istio-waypoint" }}
  {{- $defaults = dict "gateway" "waypoint" "serviceAccount" ($proxy.gateway | default "waypoint") }}
{{- else if eq $proxy.kind "envoy-gateway" }}
  {{- $defaults = dict "namespace" "default" "gateway" "eg" }}
{{- else if .Values.envoy.upstream }}
  {{- $_ := set $defaults "labels" (include "keyward.selector" (list . "-envoy") | fromYaml) }}
{{- else if eq $proxy.kind "envoy" }}
  {{- $_ := set $defaults "labels" (dict "app.kubernetes.io/name" "envoy") }}
{{- end }}
{{- range $field, $value := $proxy }}
  {{- if $value }}{{ $_ := set $defaults $field $value }}{{ end }}
{{- end }}
{{- toYaml $defaults }}
{{- end }}

{{/* The namespace and the labels of the proxies' pods. */}}
{{- define "keyward.proxyPods" -}}
{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- $namespace := $proxy.namespace }}
{{- $labels := $proxy.labels }}
{{- if eq $proxy.kind "envoy-gateway" }}
  {{- $namespace = .Values.envoyGateway.podNamespace }}
  {{- $owner := "gateway.envoyproxy.io/owning-gateway" }}
  {{- $labels = $labels | default (dict (print $owner "-name") $proxy.gateway (print $owner "-namespace") $proxy.namespace) }}
{{- else if $proxy.gateway }}
  {{- $labels = dict "gateway.networking.k8s.io/gateway-name" $proxy.gateway }}
{{- end }}
{{- toYaml (dict "namespace" $namespace "labels" $labels) }}
{{- end }}

{{/* All that decides where the guard applies, and which other policies it meets. */}}
{{- define "keyward.target" -}}
{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- $pods := include "keyward.proxyPods" . | fromYaml }}
{{- toJson (dict "proxy" $proxy "pods" $pods "provider" (include "keyward.provider" .)) }}
{{- end }}

{{/* The Service that a plain Envoy calls. It can only go past a dead replica if it knows them all. */}}
{{- define "keyward.grpcAddress" -}}
{{ include "keyward.name" . }}{{ if .Values.database.secret }}-replicas{{ end }}.{{ include "keyward.domain" . }}:9191
{{- end }}

{{- define "keyward.claim" -}}
{{ .Values.volume.existingClaim | default (include "keyward.name" .) }}
{{- end }}

{{/* Where the keys are. */}}
{{- define "keyward.store" -}}
{{ if .Values.database.secret }}PostgreSQL{{ else }}the volume claim {{ include "keyward.claim" . }}{{ end }}
{{- end }}

{{/* What config.yaml noted of the installed revision. It is empty without one, and without a cluster. */}}
{{- define "keyward.installed" -}}
{{ lookup "v1" "ConfigMap" .Release.Namespace (include "keyward.name" .) | dig "metadata" "annotations" dict | toYaml }}
{{- end }}
