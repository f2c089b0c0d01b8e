# Keyward for the Envoy Gateway in settings.yaml: keys, inline quotas and usage. See docs/istio.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../istio/base
- settings.yaml
- security-policy.yaml
- usage.yaml
- callers.yaml
# The workload is the same as under Istio, less Istio's own resources.
patches:
- target: {group: .*\.istio\.io}
  patch: |
    $patch: delete
    apiVersion: v1
    kind: Any
    metadata: {name: any}
- target: {kind: Deployment}
  patch: |
    - {op: remove, path: /spec/template/metadata/annotations/proxy.istio.io~1config}
    - {op: remove, path: /spec/template/metadata/annotations/traffic.sidecar.istio.io~1excludeInboundPorts}
- target: {kind: Namespace}
  patch: |
    - {op: remove, path: /metadata/labels}
# Fills in the capitals in the other files.
replacements:
- source: {kind: GatewayProxies, fieldPath: name}
  targets:
  - select: {kind: SecurityPolicy}
    fieldPaths: [spec.targetRefs.0.name]
  - select: {kind: NetworkPolicy}
    fieldPaths: ["spec.ingress.0.from.0.podSelector.matchLabels.[gateway.envoyproxy.io/owning-gateway-name]"]
- source: {kind: GatewayProxies, fieldPath: namespace}
  targets:
  - select: {group: gateway.envoyproxy.io}
    fieldPaths: [metadata.namespace]
  - select: {kind: ReferenceGrant}
    fieldPaths: [spec.from.*.namespace]
  - select: {kind: NetworkPolicy}
    fieldPaths: ["spec.ingress.0.from.0.podSelector.matchLabels.[gateway.envoyproxy.io/owning-gateway-namespace]"]
- source: {kind: GatewayProxies, fieldPath: podNamespace}
  targets:
  - select: {kind: NetworkPolicy}
    fieldPaths: ["spec.ingress.0.from.0.namespaceSelector.matchLabels.[kubernetes.io/metadata.name]"]
