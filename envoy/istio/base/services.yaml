apiVersion: v1
kind: Service
metadata: {name: keyward, namespace: keyward}
spec:
  selector: {app.kubernetes.io/name: keyward}
  ports:
  - {name: grpc, port: 9191, targetPort: grpc, appProtocol: grpc}
---
apiVersion: v1
kind: Service
metadata:
  name: keyward-admin
  namespace: keyward
  # A pod's annotations can name one port, and that is the gateway's.
  annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9193"}
spec:
  selector: {app.kubernetes.io/name: keyward}
  ports:
  - {name: http, port: 8081, targetPort: admin, appProtocol: http}
