# A dead replica's sidecar still answers, until Kubernetes and Istio have removed the pod. With this, a proxy leaves a
# replica out from its first failed call. That spares the calls which nothing retries, such as the access log's.
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata: {name: keyward, namespace: keyward}
spec:
  host: keyward.keyward.svc.cluster.local
  trafficPolicy:
    outlierDetection:
      consecutiveGatewayErrors: 1
      interval: 1s
      baseEjectionTime: 5s
      maxEjectionPercent: 50
      minHealthPercent: 1 # with none left in, the proxy tries them all
    loadBalancer:
      # Outlier detection would turn this on, and send all of a zone's calls to that zone's replicas.
      localityLbSetting: {enabled: false}
