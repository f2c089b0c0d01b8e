# A transformer, which applies ../base/settings.yaml. List it again in a kustomization that patches those settings.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- replacements.yaml
