# Merge this into Istio's own settings: as Helm values for istiod, or under `spec` in an IstioOperator.
# A list replaces a list, so keep the providers that you already have.
meshConfig:
  extensionProviders:
  - name: keyward
    envoyExtAuthzGrpc:
      service: keyward.keyward.svc.cluster.local
      port: 9191
      timeout: 2s # Istio's default is ten minutes
      failOpen: false # failing open would also let a client write its own x-keyward-* headers
      statusOnError: "503" # the default is 403, which clients take for a bad key
  - name: keyward-usage
    envoyHttpAls:
      service: keyward.keyward.svc.cluster.local
      port: 9191
      logName: keyward
      additionalResponseHeadersToLog: [x-rows-returned, idempotent-replayed, grpc-status]
      additionalResponseTrailersToLog: [grpc-status]
