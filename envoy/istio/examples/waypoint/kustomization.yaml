# The base, on the waypoint `waypoint` in the namespace `shop`. Istio does not support EnvoyFilter on waypoints, so
# the overlay is not for them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- ../../base
- workload.yaml
patches:
- target: {kind: IstioProxies}
  patch: |
    - {op: replace, path: /namespace, value: shop}
    - {op: replace, path: /serviceAccount, value: waypoint}
- target: {kind: Namespace}
  patch: |
    - {op: replace, path: /metadata/labels, value: {istio.io/dataplane-mode: ambient}}
transformers:
- ../../select
- target.yaml
