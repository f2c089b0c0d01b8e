# The rate limit service. It needs only Redis, and scales apart from the gateway.
apiVersion: apps/v1
kind: Deployment
metadata: {name: keyward-ratelimit, namespace: keyward}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: keyward-ratelimit}
  template:
    metadata:
      labels: {app.kubernetes.io/name: keyward-ratelimit}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9192"
        # Keyward reaches its stores through the sidecar, from start-up until its last flush.
        proxy.istio.io/config: '{"holdApplicationUntilProxyStarts":true,"terminationDrainDuration":"26s"}'
    spec:
      serviceAccountName: keyward
      # Kubernetes would set variables such as KEYWARD_PORT, which look like Keyward's own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30 # Keyward exits within 25 s
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels: {app.kubernetes.io/name: keyward-ratelimit}
      containers:
      - name: ratelimit
        image: keyward:0.2.0
        args:
        - serve
        - --services=ratelimit
        - --grpc-addr=0.0.0.0:9191
        - --ops-addr=0.0.0.0:9192
        env:
        - {name: KEYWARD_LOG_FORMAT, value: json}
        - name: KEYWARD_REDIS_URL
          valueFrom:
            secretKeyRef: {name: keyward, key: redis-url}
        ports:
        - {name: grpc, containerPort: 9191}
        - {name: ops, containerPort: 9192}
        resources:
          requests: {cpu: 250m, memory: 128Mi}
          limits: {memory: 1Gi}
        startupProbe:
          httpGet: {path: /healthz, port: ops}
          periodSeconds: 2
          failureThreshold: 30
        livenessProbe:
          httpGet: {path: /healthz, port: ops}
          timeoutSeconds: 5
        readinessProbe:
          httpGet: {path: /readyz, port: ops}
          periodSeconds: 2
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: keyward-ratelimit, namespace: keyward}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: keyward-ratelimit}
---
apiVersion: v1
kind: Service
metadata: {name: keyward-ratelimit, namespace: keyward}
spec:
  selector: {app.kubernetes.io/name: keyward-ratelimit}
  ports:
  - {name: grpc, port: 9191, targetPort: grpc, appProtocol: grpc}
