# The Gateway that Keyward guards. kustomization.yaml copies these into every resource that needs them.
apiVersion: keyward/v1
kind: GatewayProxies
metadata:
  name: proxies
  annotations: {config.kubernetes.io/local-config: "true"} # not sent to the cluster
name: eg
namespace: default
podNamespace: envoy-gateway-system # where its proxies run
