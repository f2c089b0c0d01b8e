# Keyward inside the proxies of the Envoy Gateway in settings.yaml. See docs/istio.md.
# For Envoy Gateway 1.8 and later.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- settings.yaml
- proxy.yaml
- policy.yaml
- admin.yaml
configMapGenerator:
- name: keyward
  namespace: POD_NAMESPACE
  files: [keyward.yaml]
  # Keyward reloads the file, so an edit needs no new pods.
  options: {disableNameSuffixHash: true}
# Fills in the capitals, here and in the other files.
replacements:
- source: {kind: GatewayProxies, fieldPath: name}
  targets:
  - select: {kind: EnvoyExtensionPolicy}
    fieldPaths: [spec.targetRefs.0.name]
  - select: {kind: Service}
    fieldPaths: ["spec.selector.[gateway.envoyproxy.io/owning-gateway-name]"]
- source: {kind: GatewayProxies, fieldPath: namespace}
  targets:
  - select: {group: gateway.envoyproxy.io}
    fieldPaths: [metadata.namespace]
  - select: {kind: Service}
    fieldPaths: ["spec.selector.[gateway.envoyproxy.io/owning-gateway-namespace]"]
- source: {kind: GatewayProxies, fieldPath: podNamespace}
  targets:
  - select: {kind: Service}
    fieldPaths: [metadata.namespace]
  - select: {kind: ConfigMap}
    fieldPaths: [metadata.namespace]
