{{- $isFleet := .Values.database.secret }}
{{- $self := list . "" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "keyward.metadata" $self | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  strategy:
    {{- if $isFleet }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
    {{- else }}
    type: Recreate # one server at a time can open the data folder
    {{- end }}
  selector:
    matchLabels: {{- include "keyward.selector" $self | nindent 6 }}
  template:
    metadata: {{- include "keyward.podMetadata" $self | nindent 6 }}
    spec:
      serviceAccountName: {{ include "keyward.name" . }}
      {{- include "keyward.podSettings" $self | nindent 6 }}
      containers:
      - name: gateway
        image: {{ include "keyward.image" . }}
        args:
        - serve
        {{- if $isFleet }}
        - --services=authz,{{ if not .Values.istio.filters }}ratelimit,{{ end }}usage,shaping
        {{- else }}
        - --admin-addr=0.0.0.0:8081
        {{- end }}
        - --grpc-addr=0.0.0.0:9191
        - --ops-addr=0.0.0.0:9192
        - --config=/etc/keyward/keyward.yaml
        - --data-dir=/var/lib/keyward
        {{- if $isFleet }}
        {{- include "keyward.env" (list . "database" "redis") | nindent 8 }}
        {{- else }}
        {{- include "keyward.env" (list . "adminToken") | nindent 8 }}
        {{- end }}
        ports:
        - {name: grpc, containerPort: 9191}
        - {name: ops, containerPort: 9192}
        {{- if not $isFleet }}
        - {name: admin, containerPort: 8081}
        {{- end }}
        resources: {{ toJson .Values.resources.server }}
        volumeMounts:
        - {name: config, mountPath: /etc/keyward, readOnly: true}
        - {name: {{ if $isFleet }}spool{{ else }}data{{ end }}, mountPath: /var/lib/keyward}
        {{- include "keyward.items" .Values.volumeMounts | indent 8 }}
        {{- /* Five minutes leave time for migrations. */}}
        {{- include "keyward.liveness" (list "ops" 150) | nindent 8 }}
        {{- include "keyward.readiness" . | nindent 8 }}
        {{- include "keyward.containerSecurity" . | nindent 8 }}

      {{- if $isFleet }}
      # The REST API has a process of its own, so that a heavy report cannot take the gateway's memory, and the
      # gateway never holds the admin token. It has no readiness probe, which would take the gateway out with it.
      - name: admin
        image: {{ include "keyward.image" . }}
        args:
        - serve
        - --services=admin
        - --admin-addr=0.0.0.0:8081
        - --ops-addr=0.0.0.0:9193
        - --config=/etc/keyward/keyward.yaml
        - --data-dir=/var/lib/keyward
        {{- include "keyward.env" (list . "database" "redis" "adminToken") | nindent 8 }}
        ports:
        - {name: admin, containerPort: 8081}
        - {name: admin-ops, containerPort: 9193}
        resources: {{ toJson .Values.resources.admin }}
        volumeMounts:
        - {name: config, mountPath: /etc/keyward, readOnly: true}
        - {name: admin-data, mountPath: /var/lib/keyward}
        {{- include "keyward.items" .Values.volumeMounts | indent 8 }}
        {{- include "keyward.liveness" (list "admin-ops" 150) | nindent 8 }}
        {{- include "keyward.containerSecurity" . | nindent 8 }}
      {{- end }}

      volumes:
      - name: config
        configMap: {name: {{ include "keyward.name" . }}}
      {{- if $isFleet }}
      # Usage waits here while PostgreSQL is away. It outlives a container's restart, but not the pod.
      - {name: spool, emptyDir: {}}
      - {name: admin-data, emptyDir: {}}
      {{- else }}
      - name: data
        persistentVolumeClaim: {claimName: {{ include "keyward.claim" . | quote }}}
      {{- end }}
      {{- include "keyward.items" .Values.volumes | indent 6 }}
{{- if $isFleet }}
---
{{ include "keyward.disruptionBudget" $self }}
{{- end }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "keyward.metadata" $self | nindent 2 }}
  {{- with .Values.serviceAccountAnnotations }}
  annotations: {{ toJson . }}
  {{- end }}
automountServiceAccountToken: false
