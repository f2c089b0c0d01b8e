{{- /*
Refuses an upgrade that has forgotten what the release was given. It makes no resource. guard.checks does not turn it
off, since that stays in a file of values long after its reason has gone.
*/}}
{{- $installed := include "keyward.installed" . | fromYaml }}
{{- $again := "Pass the release's values again" }}

{{- if and (eq (get $installed "keyward/guard") "true") (not (hasKey .Values.guard "enabled")) }}
  {{- fail (printf "This upgrade would let every request in. %s, or set guard.enabled=false to mean it." $again) }}
{{- end }}

{{- if and (eq (get $installed "keyward/own-config") "true") (not .Values.config) }}
  {{- fail "This upgrade would drop your routes, and let any key reach every path. Pass --set-file config=keyward.yaml again." }}
{{- end }}

{{- if and (eq (get $installed "keyward/own-security-policy") "true") (not (hasKey .Values.envoyGateway "securityPolicy")) }}
  {{- fail (printf "This upgrade would drop your rules in envoyGateway.securityPolicy. %s, or set it to {} to mean it." $again) }}
{{- end }}

{{- $store := include "keyward.store" . }}
{{- $storeInUse := get $installed "keyward/store" | default $store }}
{{- $destination := ternary (include "keyward.claim" .) "postgresql" (empty .Values.database.secret) }}
{{- if and (ne $store $storeInUse) (ne .Values.dataMovedTo $destination) }}
  {{- fail (printf "The keys are in %s, and this upgrade would look for them in %s. %s, or move the data and set dataMovedTo=%s." $storeInUse $store $again $destination) }}
{{- end }}
