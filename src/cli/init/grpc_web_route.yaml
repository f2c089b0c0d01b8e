              # Only gRPC-Web enters the two filters that are there for it.
              - match:
                  prefix: /
                  headers:
                  - {name: content-type, string_match: {prefix: application/grpc-web}}
                typed_per_filter_config:
                  envoy.filters.http.grpc_web: &enabled
                    "@type": type.googleapis.com/envoy.config.route.v3.FilterConfig
                    config: {}
                  keyward.grpc_status: *enabled
