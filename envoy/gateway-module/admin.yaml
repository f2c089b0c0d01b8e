# The REST API and the console, which every proxy serves. They check their own tokens.
apiVersion: v1
kind: Service
metadata:
  name: keyward-admin
  namespace: POD_NAMESPACE
  # The pods' own annotations name Envoy's metrics. These are Keyward's.
  annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9192"}
spec:
  selector:
    gateway.envoyproxy.io/owning-gateway-name: NAME
    gateway.envoyproxy.io/owning-gateway-namespace: NAMESPACE
  ports:
  - {name: http, port: 8081, targetPort: 8081, appProtocol: http}
