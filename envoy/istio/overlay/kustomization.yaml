# The base, plus the rate limit service, data profiles, meters and retries. See docs/istio.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../base
- ratelimit.yaml
- shaping.yaml
- filters.yaml
transformers:
- ../select
patches:
- target: {kind: Deployment, name: keyward}
  patch: |
    - {op: test, path: /spec/template/spec/containers/0/args/1, value: "--services=authz,ratelimit,usage,shaping"}
    - {op: replace, path: /spec/template/spec/containers/0/args/1, value: "--services=authz,usage,shaping"}
replacements:
- source: {kind: DestinationRule, name: keyward, fieldPath: spec.trafficPolicy}
  targets:
  - select: {kind: DestinationRule, name: keyward-shaping}
    fieldPaths: [spec.trafficPolicy]
    options: {create: true}
