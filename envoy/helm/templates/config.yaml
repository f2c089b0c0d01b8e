apiVersion: v1
kind: ConfigMap
metadata: {{- include "keyward.metadata" (list . "") | nindent 2 }}
  # For the checks of the next upgrade.
  annotations:
    keyward/guard: {{ .Values.guard.enabled | default false | quote }}
    keyward/store: {{ include "keyward.store" . | quote }}
data:
  # As JSON, no part of it can be taken for YAML or a template.
  keyward.yaml: {{ toJson .Values.config }}
