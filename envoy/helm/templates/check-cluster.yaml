{{- /*
Refuses a change that would cut the proxies' traffic off, or leave it unguarded. It makes no resource, so what the
chart renders never depends on the cluster. Without one, as in `helm template`, even a list is empty.
*/}}
{{- if and .Values.guard.checks (lookup "v1" "ConfigMap" .Release.Namespace "") }}
{{- $name := include "keyward.name" . }}
{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- $installed := lookup "v1" "ConfigMap" .Release.Namespace $name }}
{{- $isGuarding := eq (dig "metadata" "annotations" "keyward/guard" "" $installed) "true" }}
{{- $server := lookup "apps/v1" "Deployment" .Release.Namespace $name }}
{{- $override := "guard.checks=false skips this check." }}

{{- if .Values.guard.enabled }}
  {{- if not (or $isGuarding (dig "status" "readyReplicas" 0 $server)) }}
    {{- fail (print "Keyward is not ready, so the proxies would refuse every request. Install it without guard.enabled first. " $override) }}
  {{- end }}

  {{- if $proxy.gateway }}
    {{- if not (lookup "gateway.networking.k8s.io/v1" "Gateway" $proxy.namespace $proxy.gateway) }}
      {{- fail (printf "There is no Gateway %s in the namespace %s. Set proxy.gateway and proxy.namespace. %s" $proxy.gateway $proxy.namespace $override) }}
    {{- end }}
  {{- end }}

  {{- if hasPrefix "istio" $proxy.kind }}
    {{- if not (lookup "v1" "ServiceAccount" $proxy.namespace $proxy.serviceAccount) }}
      {{- fail (printf "There is no service account %s in the namespace %s. Set proxy.serviceAccount and proxy.namespace. %s" $proxy.serviceAccount $proxy.namespace $override) }}
    {{- end }}
    {{- if not (or $proxy.gateway $isGuarding) }}
      {{- $isSelected := false }}
      {{- range (lookup "v1" "Pod" $proxy.namespace "").items }}
        {{- $labels := .metadata.labels | default dict }}
        {{- if deepEqual $labels (merge (deepCopy $proxy.labels) $labels) }}{{ $isSelected = true }}{{ end }}
      {{- end }}
      {{- if not $isSelected }}
        {{- fail (printf "No pod in the namespace %s has the labels %s, so nothing would be guarded. Set proxy.labels. %s" $proxy.namespace (toJson $proxy.labels) $override) }}
      {{- end }}
    {{- end }}
  {{- else if not $isGuarding }}
    {{- range $policy := (lookup "gateway.envoyproxy.io/v1alpha1" "SecurityPolicy" $proxy.namespace "").items }}
      {{- range append (.spec.targetRefs | default list) (.spec.targetRef | default dict) }}
        {{- if and (eq (print .kind "/" .name) (print "Gateway/" $proxy.gateway)) (not .sectionName) }}
          {{- fail (printf "The Gateway already has the SecurityPolicy %s, and a second guards nothing. Copy its settings into envoyGateway.securityPolicy, upgrade with guard.checks=false, and then delete it." $policy.metadata.name) }}
        {{- end }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
