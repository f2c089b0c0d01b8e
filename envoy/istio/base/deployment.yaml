# It needs the Secret `keyward`, with database-url, redis-url and admin-token.
apiVersion: apps/v1
kind: Deployment
metadata: {name: keyward, namespace: keyward}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: keyward}
  template:
    metadata:
      labels: {app.kubernetes.io/name: keyward}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9192"
        # Keyward reaches its stores through the sidecar, from start-up until its last flush.
        proxy.istio.io/config: '{"holdApplicationUntilProxyStarts":true,"terminationDrainDuration":"26s"}'
        # The sidecar passes on one port's metrics. Prometheus reads the other itself, which strict mTLS would refuse.
        traffic.sidecar.istio.io/excludeInboundPorts: "9193"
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
          matchLabels: {app.kubernetes.io/name: keyward}
      containers:
      - name: gateway
        image: keyward:0.2.0
        args:
        - serve
        - --services=authz,ratelimit,usage,shaping
        - --grpc-addr=0.0.0.0:9191
        - --ops-addr=0.0.0.0:9192
        - --config=/etc/keyward/keyward.yaml
        - --data-dir=/var/lib/keyward
        env:
        - {name: KEYWARD_LOG_FORMAT, value: json}
        - name: KEYWARD_DATABASE_URL
          valueFrom:
            secretKeyRef: {name: keyward, key: database-url}
        - name: KEYWARD_REDIS_URL
          valueFrom:
            secretKeyRef: {name: keyward, key: redis-url}
        ports:
        - {name: grpc, containerPort: 9191}
        - {name: ops, containerPort: 9192}
        resources: # no CPU limit: every request would wait out the throttling
          requests: {cpu: 500m, memory: 512Mi}
          limits: {memory: 2Gi}
        volumeMounts:
        - {name: config, mountPath: /etc/keyward, readOnly: true}
        - {name: spool, mountPath: /var/lib/keyward}
        startupProbe: # leaves time for migrations
          httpGet: {path: /healthz, port: ops}
          periodSeconds: 2
          failureThreshold: 150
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

      # The REST API has a process of its own, so that a heavy report cannot take the gateway's memory, and the
      # gateway never holds the admin token. It has no readiness probe, which would take the gateway out with it.
      - name: admin
        image: keyward:0.2.0
        args:
        - serve
        - --services=admin
        - --admin-addr=0.0.0.0:8081
        - --ops-addr=0.0.0.0:9193
        - --config=/etc/keyward/keyward.yaml
        - --data-dir=/var/lib/keyward
        env:
        - {name: KEYWARD_LOG_FORMAT, value: json}
        - name: KEYWARD_DATABASE_URL
          valueFrom:
            secretKeyRef: {name: keyward, key: database-url}
        - name: KEYWARD_REDIS_URL
          valueFrom:
            secretKeyRef: {name: keyward, key: redis-url}
        - name: KEYWARD_ADMIN_TOKEN
          valueFrom:
            secretKeyRef: {name: keyward, key: admin-token}
        ports:
        - {name: admin, containerPort: 8081}
        - {name: admin-ops, containerPort: 9193}
        resources:
          requests: {cpu: 50m, memory: 128Mi}
          limits: {memory: 1Gi}
        volumeMounts:
        - {name: config, mountPath: /etc/keyward, readOnly: true}
        - {name: admin-data, mountPath: /var/lib/keyward}
        startupProbe: # leaves time for migrations
          httpGet: {path: /healthz, port: admin-ops}
          periodSeconds: 2
          failureThreshold: 150
        livenessProbe:
          httpGet: {path: /healthz, port: admin-ops}
          timeoutSeconds: 5
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}

      volumes:
      - name: config
        configMap: {name: keyward}
      # Usage waits here while PostgreSQL is away. It outlives a container's restart, but not the pod.
      - {name: spool, emptyDir: {}}
      - {name: admin-data, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: keyward, namespace: keyward}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: keyward}
