{{- /*
Refuses a change that would cut the proxies' traffic off, or leave it unguarded. It makes no resource, so what the
chart renders never depends on the cluster. Without one, as in `helm template`, even a list is empty.
*/}}
{{- if and .Values.guard.checks (lookup "v1" "ConfigMap" .Release.Namespace "") }}
{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- $isIstio := hasPrefix "istio" $proxy.kind }}
{{- $installed := include "keyward.installed" . | fromYaml }}
{{- $override := "guard.checks=false skips this check." }}

{{- $turnsGuardOn := and .Values.guard.enabled (ne (get $installed "keyward/guard") "true") }}
{{- if $turnsGuardOn }}
  {{- $server := lookup "apps/v1" "Deployment" .Release.Namespace (include "keyward.name" .) }}
  {{- if not (dig "status" "readyReplicas" 0 $server) }}
    {{- fail (print "Keyward is not ready, so the proxies would refuse every request. Install it without guard.enabled first. " $override) }}
  {{- end }}
{{- end }}

{{- /* A target that stays is not checked again, so that proxies which are scaled to zero hold up no upgrade. */}}
{{- $keepsOwnRules := and .Values.envoyGateway.securityPolicy (eq (get $installed "keyward/own-security-policy") "true") }}
{{- $hasPolicy := or .Values.guard.enabled (and $keepsOwnRules (eq $proxy.kind "envoy-gateway")) }}
{{- $changesTarget := ne (get $installed "keyward/target") (include "keyward.target" .) }}
{{- if or $turnsGuardOn (and $hasPolicy $changesTarget) }}
  {{- $gateway := dict }}
  {{- if $proxy.gateway }}
    {{- $gateway = lookup "gateway.networking.k8s.io/v1" "Gateway" $proxy.namespace $proxy.gateway }}
    {{- if not $gateway }}
      {{- fail (printf "There is no Gateway %s in the namespace %s. Set proxy.gateway and proxy.namespace. %s" $proxy.gateway $proxy.namespace $override) }}
    {{- end }}
  {{- end }}

  {{- if and $isIstio (not (lookup "v1" "ServiceAccount" $proxy.namespace ($proxy.serviceAccount | default ""))) }}
    {{- fail (printf "There is no service account %s in the namespace %s. Set proxy.serviceAccount and proxy.namespace. %s" $proxy.serviceAccount $proxy.namespace $override) }}
  {{- end }}

  {{- $pods := include "keyward.proxyPods" . | fromYaml }}
  {{- $labelsOfPods := list }}
  {{- range (lookup "v1" "Pod" $pods.namespace "").items }}
    {{- if include "keyward.selects" (list (dict "matchLabels" $pods.labels) .metadata.labels) }}
      {{- $labelsOfPods = append $labelsOfPods .metadata.labels }}
    {{- end }}
  {{- end }}
  {{- if not $labelsOfPods }}
    {{- $noPod := printf "No pod in the namespace %s has the labels %s" $pods.namespace (toJson $pods.labels) }}
    {{- if not $isIstio }}
      {{- fail (printf "%s, so no proxy could reach Keyward. Set envoyGateway.podNamespace and proxy.labels. %s" $noPod $override) }}
    {{- else if not $gateway }}
      {{- fail (printf "%s, so nothing would be guarded. Set proxy.labels. %s" $noPod $override) }}
    {{- end }}
  {{- end }}

  {{- if $isIstio }}
    {{- include "keyward.checkCustomPolicies" (list . ($labelsOfPods | default (list $pods.labels))) }}
  {{- else }}
    {{- include "keyward.checkSecurityPolicies" (list . $gateway) }}
  {{- end }}
{{- end }}
{{- end }}
