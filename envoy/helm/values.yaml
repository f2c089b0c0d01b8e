# See docs/helm.md.

image:
  repository: keyward # build it and push it: docker build --tag YOUR_REGISTRY/keyward:0.2.0 .
  tag: ""             # by default the chart's appVersion, unless the repository ends in a tag or in @sha256:...
  pullSecrets: []     # such as [{name: registry}]

# The text of keyward.yaml in UTF-8, as in `--set-file config=keyward.yaml`. An edit needs no new pods.
# Left out, any valid key reaches every path. The guard needs it, and so does every upgrade once it was given.
# config: |
#   routes: [...]

# The proxies that Keyward guards. Only they may reach its gRPC port. docs/helm.md has the defaults of each kind.
proxy:
  kind: envoy        # or istio-gateway, istio-sidecar, istio-waypoint, envoy-gateway
  namespace: ""
  gateway: ""        # the name of a Gateway API Gateway
  labels: {}         # of their pods, where there is no such Gateway
  serviceAccount: "" # under Istio

# Sends the proxies' requests to Keyward. Install without it, and turn it on once Keyward is ready.
guard:
  # enabled: true # left out, it is off at first, and an upgrade that would turn it off is refused
  checks: true # asks the cluster first whether Keyward is ready, and about the proxies and their other policies

# The chart holds no secret. Each of these names a Secret in the release's namespace, and a key in it.
# With no admin token, Keyward makes one and keeps it on its volume. With all three, it runs as a fleet.
adminToken: {secret: "", key: admin-token}
database: {secret: "", key: database-url}
redis: {secret: "", key: redis-url}

replicas: 1 # more need a fleet
dataMovedTo: "" # allows an upgrade to another store: postgresql, or the name of a claim

# Where a single replica keeps its database. It outlives the release.
volume:
  size: 10Gi
  storageClass: "" # by default the cluster's
  existingClaim: ""

istio:
  filters: false # the EnvoyFilter for data profiles, meters that read the body, and retries
  provider: ""   # the name in meshConfig.extensionProviders. By default it is made from the release's
  accessLogProviders: [] # those that the proxies have now, such as envoy, since the Telemetry replaces them
  dataplane: ""  # of Keyward's own pods: sidecar or ambient. By default ambient for a waypoint alone
  trustDomain: cluster.local
  rootNamespace: istio-system # whose policies hold in the whole mesh

envoyGateway:
  podNamespace: envoy-gateway-system # where the proxies run
  # A Gateway takes one SecurityPolicy. Put the rest of yours here, such as its `authorization`.
  # It holds without the guard too. Once it has settings, an upgrade must give them again, or {}.
  # securityPolicy: {}
  # The proxies' other access logs, since the EnvoyProxy replaces the list. This is Envoy Gateway's default.
  accessLogs:
  - sinks:
    - {type: File, file: {path: /dev/stdout}}

# With an upstream, the chart also runs an Envoy in front of it.
envoy:
  upstream: "" # such as orders.shop.svc.cluster.local:8080
  upstreamProtocol: http1
  image: envoyproxy/envoy:v1.40.2
  replicas: 2
  serviceType: ClusterIP

resources:
  server: # no CPU limit: every request would wait out the throttling
    requests: {cpu: 500m, memory: 512Mi}
    limits: {memory: 2Gi}
  admin: # in a fleet
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 1Gi}
  ratelimit: # in a fleet with istio.filters
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 1Gi}
  envoy:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 2560Mi} # above the heap at which its config stops taking requests

# For Keyward's pods and containers: say, a webhook's secret, or a private authority's certificate.
env: []
volumes: []
volumeMounts: []
podLabels: {}
podAnnotations: {} # Istio's proxy.istio.io/config is merged with the chart's own
serviceAccountAnnotations: {}

# For every pod.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

clusterDomain: cluster.local
