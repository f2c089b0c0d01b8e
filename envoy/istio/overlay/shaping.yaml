# The same pods under a second name, so that Istio gives ext_proc connections of its own: a stream lasts as long as
# its response, and many or large ones must not hold up key checks.
apiVersion: v1
kind: Service
metadata: {name: keyward-shaping, namespace: keyward}
spec:
  selector: {app.kubernetes.io/name: keyward}
  ports:
  - {name: grpc, port: 9191, targetPort: grpc, appProtocol: grpc}
---
# Its trafficPolicy is that of ../base/ejection.yaml.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: keyward-shaping, namespace: keyward}
spec:
  host: keyward-shaping.keyward.svc.cluster.local
