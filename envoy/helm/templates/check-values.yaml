{{- /* Refuses values that are each valid and do not go together. It makes no resource. */}}
{{- $values := .Values }}
{{- $proxy := include "keyward.proxy" . | fromYaml }}

{{- if $values.database.secret }}
  {{- if not $values.redis.secret }}
    {{- fail "database.secret needs redis.secret, or each process would count quotas by itself." }}
  {{- end }}
  {{- if not $values.adminToken.secret }}
    {{- fail "database.secret needs adminToken.secret, since a fleet makes no admin token of its own." }}
  {{- end }}
  {{- if $values.volume.existingClaim }}
    {{- fail "volume.existingClaim is for SQLite, and a fleet would not read it. Move the data with `keyward migrate --from`." }}
  {{- end }}
{{- else if gt (int $values.replicas) 1 }}
  {{- fail "Several replicas cannot share SQLite. Set database.secret, redis.secret and adminToken.secret, or replicas: 1." }}
{{- else if $values.redis.secret }}
  {{- fail "redis.secret needs database.secret. A single replica on SQLite keeps its own counters." }}
{{- end }}

{{- $setBy := dict "KEYWARD_DATABASE_URL" "database" "KEYWARD_REDIS_URL" "redis" "KEYWARD_ADMIN_TOKEN" "adminToken" }}
{{- range $values.env }}
  {{- if hasKey $setBy (toString .name) }}
    {{- fail (printf "env must not have %s. Set %s.secret instead." .name (get $setBy .name)) }}
  {{- end }}
{{- end }}

{{- if and $values.istio.filters (not (has $proxy.kind (list "istio-gateway" "istio-sidecar"))) }}
  {{- fail (printf "istio.filters is for istio-gateway and istio-sidecar, and proxy.kind is %s." $proxy.kind) }}
{{- end }}
{{- if and $values.envoy.upstream (or (ne $proxy.kind "envoy") $values.proxy.namespace $values.proxy.labels) }}
  {{- fail "envoy.upstream runs an Envoy of the chart's own, so leave `proxy` as it is." }}
{{- end }}
{{- range list "extAuth" "targetRef" "targetRefs" "targetSelectors" }}
  {{- if hasKey ($values.envoyGateway.securityPolicy | default dict) . }}
    {{- fail (printf "envoyGateway.securityPolicy must not have %s, which the chart decides." .) }}
  {{- end }}
{{- end }}

{{- if and (eq $proxy.kind "envoy") $values.guard.enabled }}
  {{- fail "guard.enabled needs a proxy.kind of Istio's or envoy-gateway. A plain Envoy is guarded by its own config." }}
{{- end }}
{{- if and $proxy.gateway (has $proxy.kind (list "envoy" "istio-sidecar")) }}
  {{- fail (printf "proxy.gateway does not apply to %s. Set proxy.labels." $proxy.kind) }}
{{- end }}
{{- if and $proxy.gateway $proxy.labels (hasPrefix "istio" $proxy.kind) }}
  {{- fail "proxy.labels does not apply to a waypoint, or where proxy.gateway is set." }}
{{- end }}
{{- if and (eq $proxy.kind "istio-sidecar") (not (and $values.proxy.namespace $proxy.labels $proxy.serviceAccount)) }}
  {{- fail "istio-sidecar needs the workload's proxy.namespace, proxy.labels and proxy.serviceAccount." }}
{{- end }}
{{- if and (eq $proxy.kind "istio-waypoint") (not $proxy.namespace) }}
  {{- fail "istio-waypoint needs the waypoint's proxy.namespace." }}
{{- end }}

{{- if and $values.guard.enabled (not $values.config) }}
  {{- fail "guard.enabled needs your routes, or any key would reach every path. Pass --set-file config=keyward.yaml." }}
{{- end }}
{{- /* UTF-16 has NULs, and a byte that is not UTF-8 reads as U+FFFD. */}}
{{- if regexMatch `[\x00\x{FFFD}]` ($values.config | default "") }}
  {{- fail "config is not in UTF-8, and Helm would corrupt it. Save it as UTF-8. From UTF-16: iconv -f UTF-16 -t UTF-8 keyward.yaml" }}
{{- end }}
