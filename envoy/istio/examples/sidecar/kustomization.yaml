# The overlay, on the sidecars of the workload `app: orders` in the namespace `shop` instead of on the gateway.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../../overlay
transformers:
- ../../select
patches:
- target: {kind: IstioProxies}
  patch: |
    - {op: replace, path: /namespace, value: shop}
    - {op: replace, path: /labels, value: {app: orders}}
    - {op: replace, path: /serviceAccount, value: orders}
- target: {kind: Telemetry}
  patch: |
    - {op: add, path: /spec/accessLogging/0/match, value: {mode: SERVER}}
- target: {kind: EnvoyFilter}
  patch: |
    - {op: replace, path: /spec/configPatches/0/match/context, value: SIDECAR_INBOUND}
# Gives every patch the context of the first.
replacements:
- source: {kind: EnvoyFilter, fieldPath: spec.configPatches.0.match.context}
  targets:
  - select: {kind: EnvoyFilter}
    fieldPaths: [spec.configPatches.*.match.context]
