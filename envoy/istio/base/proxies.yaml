# settings.yaml fills in the capitals. The providers are in ../mesh-config.yaml.
# The label lets a first `kubectl apply` leave them out until Keyward is ready.
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: keyward, namespace: NAMESPACE, labels: {keyward-role: wiring}}
spec:
  selector:
    matchLabels: {LABEL: VALUE}
  action: CUSTOM
  provider: {name: keyward}
  # Every request. One that skipped Keyward would keep the x-keyward-* headers that its client wrote, so open a
  # path with `access: public` in keyward.yaml and not here.
  rules:
  - {}
---
apiVersion: telemetry.istio.io/v1
kind: Telemetry
metadata: {name: keyward, namespace: NAMESPACE, labels: {keyward-role: wiring}}
spec:
  selector:
    matchLabels: {LABEL: VALUE}
  accessLogging:
  - providers:
    - name: keyward-usage
