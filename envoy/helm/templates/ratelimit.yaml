{{- if and .Values.database.secret .Values.istio.filters }}
{{- $self := list . "-ratelimit" }}
# The rate limit service. It needs only Redis.
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "keyward.metadata" $self | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "keyward.selector" $self | nindent 6 }}
  template:
    metadata: {{- include "keyward.podMetadata" $self | nindent 6 }}
    spec:
      serviceAccountName: {{ include "keyward.name" . }}
      {{- include "keyward.podSettings" $self | nindent 6 }}
      containers:
      - name: ratelimit
        image: {{ include "keyward.image" . }}
        args:
        - serve
        - --services=ratelimit
        - --grpc-addr=0.0.0.0:9191
        - --ops-addr=0.0.0.0:9192
        {{- include "keyward.env" (list . "redis") | nindent 8 }}
        ports:
        - {name: grpc, containerPort: 9191}
        - {name: ops, containerPort: 9192}
        resources: {{ toJson .Values.resources.ratelimit }}
        {{- with .Values.volumeMounts }}
        volumeMounts: {{ toJson . }}
        {{- end }}
        {{- include "keyward.liveness" (list "ops" 30) | nindent 8 }}
        {{- include "keyward.readiness" . | nindent 8 }}
        {{- include "keyward.containerSecurity" . | nindent 8 }}
      {{- with .Values.volumes }}
      volumes: {{ toJson . }}
      {{- end }}
---
{{ include "keyward.disruptionBudget" $self }}
{{- end }}
