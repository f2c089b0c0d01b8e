# It needs the Secret `keyward` in the proxies' namespace, with database-url, redis-url and admin-token.
# It takes effect once the Gateway names it:
#
#   spec:
#     infrastructure:
#       parametersRef: {group: gateway.envoyproxy.io, kind: EnvoyProxy, name: keyward}
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata: {name: keyward, namespace: NAMESPACE}
spec:
  mergeType: StrategicMerge # without it, this replaces the GatewayClass's EnvoyProxy
  dynamicModules:
  - name: keyward
    source:
      type: Local
      local: {path: /usr/local/lib/libkeyward_envoy.so}
    doNotClose: true
  provider:
    type: Kubernetes
    kubernetes:
      envoyDeployment:
        replicas: 2
        container:
          image: keyward-envoy:0.2.0 # docker build --target envoy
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
          volumeMounts:
          - {name: keyward-config, mountPath: /etc/keyward, readOnly: true}
          # Envoy Gateway runs the container as user 65532, who cannot write to the image's own folder.
          - {name: keyward-spool, mountPath: /var/lib/keyward}
        pod:
          volumes:
          - name: keyward-config
            configMap: {name: keyward}
          # Usage waits here while PostgreSQL is away. It outlives a container's restart, but not the pod.
          - {name: keyward-spool, emptyDir: {}}
        patch:
          type: StrategicMerge
          value:
            spec:
              template:
                spec:
                  # Kubernetes would set variables such as KEYWARD_ADMIN_PORT, which look like Keyward's own.
                  enableServiceLinks: false
                  containers:
                  - name: envoy
                    # If Keyward cannot start, Envoy drops the listener and runs on. Its own probe would pass.
                    startupProbe:
                      httpGet: {path: /readyz, port: 9192}
                      periodSeconds: 2
                      failureThreshold: 150 # leaves time for migrations
