{{- $anyKey := "auth: {mode: enforce, trusted_proxies: []}\nroutes:\n- {path: \"/{*rest}\"} # any valid key\n" }}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "keyward.metadata" (list . "") | nindent 2 }}
  # For the checks of the next upgrade.
  annotations:
    keyward/guard: {{ .Values.guard.enabled | default false | quote }}
    keyward/own-config: {{ not (empty .Values.config) | quote }}
    keyward/own-security-policy: {{ not (empty .Values.envoyGateway.securityPolicy) | quote }}
    keyward/target: {{ include "keyward.target" . | quote }}
    keyward/store: {{ include "keyward.store" . | quote }}
data:
  # As JSON, no part of it can be taken for YAML or a template.
  keyward.yaml: {{ .Values.config | default $anyKey | toJson }}
