{{- if .Values.envoy.upstream }}
{{- $self := list . "-envoy" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "keyward.metadata" $self | nindent 2 }}
spec:
  replicas: {{ int .Values.envoy.replicas }}
  selector:
    matchLabels: {{- include "keyward.selector" $self | nindent 6 }}
  template:
    metadata:
      labels: {{- include "keyward.selector" $self | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      {{- include "keyward.podSettings" $self | nindent 6 }}
      initContainers:
      # Writes the Envoy config that belongs to this release of Keyward. It may run twice in one pod.
      - name: config
        image: {{ include "keyward.image" . }}
        command: [sh, -c, 'rm -f /etc/envoy/*.yaml && exec keyward init /etc/envoy "$@"', init]
        args:
        - --listen=0.0.0.0:8080
        - --upstream={{ .Values.envoy.upstream }}
        - --upstream-protocol={{ .Values.envoy.upstreamProtocol }}
        - --grpc-addr={{ include "keyward.grpcAddress" . }}
        - --wiring=inline
        resources: {{ toJson .Values.resources.envoy }}
        volumeMounts:
        - {name: config, mountPath: /etc/envoy}
        {{- include "keyward.containerSecurity" . | nindent 8 }}
      containers:
      - name: envoy
        image: {{ quote .Values.envoy.image }}
        command: [envoy]
        args: [--config-path, /etc/envoy/envoy.yaml, --disable-hot-restart]
        ports:
        - {name: http, containerPort: 8080}
        resources: {{ toJson .Values.resources.envoy }}
        volumeMounts:
        - {name: config, mountPath: /etc/envoy, readOnly: true}
        readinessProbe:
          tcpSocket: {port: http}
          periodSeconds: 2
        lifecycle:
          # Envoy exits at once on SIGTERM. This lets the Service drop the pod, and the last log entries leave.
          preStop:
            exec: {command: [sleep, "10"]}
        {{- include "keyward.containerSecurity" . | nindent 8 }}
      volumes:
      - {name: config, emptyDir: {}}
---
{{ include "keyward.disruptionBudget" $self }}
---
apiVersion: v1
kind: Service
metadata: {{- include "keyward.metadata" $self | nindent 2 }}
spec:
  type: {{ .Values.envoy.serviceType }}
  {{- if ne .Values.envoy.serviceType "ClusterIP" }}
  externalTrafficPolicy: Local # keeps the client's address
  {{- end }}
  selector: {{- include "keyward.selector" $self | nindent 4 }}
  ports:
  - {name: http, port: 80, targetPort: http}
{{- end }}
