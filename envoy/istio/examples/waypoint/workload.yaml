# What a guarded workload needs. Put these labels on your own Service, and your selector in the policy.
apiVersion: v1
kind: Service
metadata:
  name: orders
  namespace: shop
  labels:
    istio.io/use-waypoint: waypoint
    # Without this, an ingress gateway goes straight to the pods: past the waypoint, and past Keyward.
    istio.io/ingress-use-waypoint: "true"
    keyward-role: workload
spec:
  selector: {app: orders}
  ports:
  - {name: http, port: 8080, appProtocol: http}
---
# Refuses whatever has not come through the waypoint, such as a call to a pod's own address.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: orders-through-waypoint, namespace: shop, labels: {keyward-role: workload}}
spec:
  selector:
    matchLabels: {app: orders}
  action: ALLOW
  rules:
  - from:
    - source:
        principals: [cluster.local/ns/shop/sa/waypoint]
