# Keyward inside the proxies of the Envoy Gateway `eg` in the namespace `default`. See docs/istio.md.
# For Envoy Gateway 1.8 and later.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- proxy.yaml
- policy.yaml
- admin.yaml
configMapGenerator:
- name: keyward
  namespace: envoy-gateway-system # where the proxies run
  files: [keyward.yaml]
  # Keyward reloads the file, so an edit needs no new pods.
  options: {disableNameSuffixHash: true}
