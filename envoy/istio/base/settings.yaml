# The proxies that Keyward guards. ../select copies these into every resource that needs them. The defaults are what
# `istioctl install` gives its ingress gateway; Istio's Helm chart and the Gateway API choose others.
apiVersion: keyward/v1
kind: IstioProxies
metadata:
  name: proxies
  annotations: {config.kubernetes.io/local-config: "true"} # not sent to the cluster
namespace: istio-system
labels: {istio: ingressgateway}
serviceAccount: istio-ingressgateway-service-account
