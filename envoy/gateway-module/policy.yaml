# A Gateway takes one EnvoyExtensionPolicy, the oldest. If yours has one, move `dynamicModule` into it.
# An EnvoyExtensionPolicy on a route or a listener replaces this one there. Nothing then checks keys, and clients can
# forge x-keyward-* headers. Open a path with `access: public` in keyward.yaml instead.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata: {name: keyward, namespace: NAMESPACE, labels: {keyward-role: wiring}}
spec:
  targetRefs:
  - {group: gateway.networking.k8s.io, kind: Gateway, name: NAME}
  dynamicModule:
  - name: keyward
    filterName: keyward
    config:
      # The last X-Forwarded-For entry is Envoy's own. Remove this if a ClientTrafficPolicy sets clientIPDetection.
      keyward_appends_xff: true
