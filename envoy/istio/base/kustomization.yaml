# Keyward for Istio's ingress gateway: keys, inline quotas and usage, with no EnvoyFilter. See docs/istio.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- settings.yaml
- namespace.yaml
- deployment.yaml
- services.yaml
- ejection.yaml
- callers.yaml
- proxies.yaml
transformers:
- ../select
configMapGenerator:
- name: keyward
  namespace: keyward
  files: [keyward.yaml]
  # Keyward reloads the file, so an edit needs no new pods.
  options: {disableNameSuffixHash: true}
