apiVersion: builtin
kind: ReplacementTransformer
metadata: {name: select-proxies}
replacements:
# In Istio's root namespace a policy or a filter holds for the whole mesh, but a Telemetry with a selector does not.
# So all three go into the proxies' own namespace.
- source: {kind: IstioProxies, fieldPath: namespace}
  targets:
  - select: {labelSelector: keyward-role=wiring}
    fieldPaths: [metadata.namespace]
  - select: {kind: AuthorizationPolicy, name: keyward-callers}
    fieldPaths: [spec.rules.0.from.0.source.principals.0]
    options: {delimiter: /, index: 2}
- source: {kind: IstioProxies, fieldPath: serviceAccount}
  targets:
  - select: {kind: AuthorizationPolicy, name: keyward-callers}
    fieldPaths: [spec.rules.0.from.0.source.principals.0]
    options: {delimiter: /, index: 4}
- source: {kind: IstioProxies, fieldPath: labels}
  targets:
  - select: {kind: AuthorizationPolicy, name: keyward}
    fieldPaths: [spec.selector.matchLabels]
  - select: {kind: Telemetry, name: keyward}
    fieldPaths: [spec.selector.matchLabels]
  - select: {kind: EnvoyFilter, name: keyward}
    fieldPaths: [spec.workloadSelector.labels]
