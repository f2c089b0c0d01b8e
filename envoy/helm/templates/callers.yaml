{{- /*
The gRPC port trusts its callers: they can test keys, spend quota and report usage. So only the proxies may reach it.
The REST API checks its own tokens, and the ops ports serve health and metrics.
*/}}
{{- $proxy := include "keyward.proxy" . | fromYaml }}
{{- if hasPrefix "istio" $proxy.kind }}
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {{- include "keyward.metadata" (list . "-callers") | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "keyward.allPods" . | nindent 6 }}
  action: ALLOW
  rules:
  - from:
    - source:
        principals:
        - {{ print .Values.istio.trustDomain "/ns/" $proxy.namespace "/sa/" $proxy.serviceAccount | quote }}
    to:
    - operation: {ports: ["9191"]}
  - to:
    - operation: {ports: ["8081", "9192", "9193"]}
{{- else }}
{{- $pods := include "keyward.proxyPods" . | fromYaml }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "keyward.metadata" (list . "-callers") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "keyward.allPods" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
  - from:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: {{ quote $pods.namespace }}}
      podSelector:
        matchLabels: {{ toJson $pods.labels }}
    ports: [{port: 9191}]
  - ports: [{port: 8081}, {port: 9192}, {port: 9193}]
{{- end }}
