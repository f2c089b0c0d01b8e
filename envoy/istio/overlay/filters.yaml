# The filters of ../../envoy.yaml, for Istio 1.28 and later. The comments there say what each is for.
# ../base/settings.yaml fills in the capitals.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata: {name: keyward, namespace: NAMESPACE, labels: {keyward-role: wiring}}
spec:
  workloadSelector:
    labels: {LABEL: VALUE}
  configPatches:
  # Tells Keyward that the filters below are in place. Keep it in one resource with them: on its own it would turn
  # quotas, profiles and meters off.
  - applyTo: VIRTUAL_HOST
    match: {context: GATEWAY}
    patch:
      operation: MERGE
      value:
        typed_per_filter_config:
          envoy.filters.http.ext_authz:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
            check_settings:
              context_extensions:
                {keyward_ratelimit: "true", keyward_shaping: "true", keyward_metering: "true", keyward_slots: ends}

  # Istio's ext_authz filter does not retry. With this, another replica answers for one that is stopping or gone.
  - applyTo: HTTP_FILTER
    match:
      context: GATEWAY
      listener:
        filterChain:
          filter:
            name: envoy.filters.network.http_connection_manager
            subFilter: {name: envoy.filters.http.ext_authz}
    patch:
      operation: MERGE
      value:
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
          grpc_service:
            retry_policy: &another_replica
              num_retries: 3
              retry_on: connect-failure,refused-stream,reset,unavailable # the last is what a dead replica's sidecar answers
              # Envoy takes max_interval as the timeout of each try too. Below the call's own timeout, it would
              # repeat calls that are merely slow, and so count them twice.
              retry_back_off: {base_interval: 0.002s, max_interval: 10s}
              host_selection_retry_max_attempts: 5
              retry_host_predicate:
              - name: envoy.retry_host_predicates.previous_hosts
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate

  # Each filter goes just before the router, so they end up in this order. With no subFilter they would go ahead of
  # ext_authz, find no metadata, and do nothing.
  - applyTo: HTTP_FILTER
    match: &before_router
      context: GATEWAY
      listener:
        filterChain:
          filter:
            name: envoy.filters.network.http_connection_manager
            subFilter: {name: envoy.filters.http.router}
    patch:
      operation: INSERT_BEFORE
      value:
        name: keyward.quota
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
          domain: keyward
          stat_prefix: quota
          timeout: 1s
          disable_x_envoy_ratelimited_header: true
          failure_mode_deny: false
          rate_limit_service: &rate_limit_service
            transport_api_version: V3
            grpc_service:
              envoy_grpc:
                cluster_name: outbound|9191||keyward-ratelimit.keyward.svc.cluster.local
                # The default is the cluster's name, and `|` is not valid in an authority.
                authority: keyward-ratelimit.keyward.svc.cluster.local
              retry_policy: *another_replica
          rate_limits:
          - actions:
            - metadata:
                descriptor_key: quota
                metadata_key: {key: envoy.filters.http.ext_authz, path: [{key: quota}]}

  - applyTo: HTTP_FILTER
    match: *before_router
    patch:
      operation: INSERT_BEFORE
      value:
        name: keyward.quota_strict
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
          domain: keyward
          stat_prefix: quota_strict
          timeout: 1s
          disable_x_envoy_ratelimited_header: true
          failure_mode_deny: true
          status_on_error: {code: ServiceUnavailable}
          rate_limit_service: *rate_limit_service
          rate_limits:
          - actions:
            - metadata:
                descriptor_key: quota
                metadata_key: {key: envoy.filters.http.ext_authz, path: [{key: quota_strict}]}

  # Istio's build of Envoy leaves out the extensions that match on dynamic metadata. So this copies three marks into
  # filter state, which it can match on, and which clients cannot set either.
  # No key may be the name of a filter: ext_proc keeps its own state under its name, and a clash crashes Envoy.
  - applyTo: HTTP_FILTER
    match: *before_router
    patch:
      operation: INSERT_BEFORE
      value:
        name: keyward.marks
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.http.set_filter_state.v3.Config
          on_request_headers:
          - object_key: keyward.mark.admitted
            factory_key: envoy.string
            skip_if_empty: true
            format_string:
              omit_empty_values: true
              text_format_source: {inline_string: "%DYNAMIC_METADATA(envoy.filters.http.ratelimit:admitted)%"}
          - object_key: keyward.mark.shaping
            factory_key: envoy.string
            skip_if_empty: true
            format_string:
              omit_empty_values: true
              text_format_source: {inline_string: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:shaping)%"}
          - object_key: keyward.mark.metering
            factory_key: envoy.string
            skip_if_empty: true
            format_string:
              omit_empty_values: true
              text_format_source: {inline_string: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:metering)%"}

  - applyTo: HTTP_FILTER
    match: *before_router
    patch:
      operation: INSERT_BEFORE
      value:
        name: keyward.quota_headers
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
          extension_config:
            name: drop_upstream_quota_headers
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
              mutations:
                response_mutations:
                - remove: x-ratelimit-limit
                - remove: x-ratelimit-remaining
                - remove: x-ratelimit-reset
          xds_matcher:
            matcher_list:
              matchers:
              - predicate:
                  not_matcher:
                    single_predicate:
                      input:
                        name: admitted
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                          key: keyward.mark.admitted
                      value_match:
                        safe_regex: {google_re2: {}, regex: "(?s).+"}
                on_match:
                  action:
                    name: skip
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter

  - applyTo: HTTP_FILTER
    match: *before_router
    patch:
      operation: INSERT_BEFORE
      value:
        name: keyward.shaping
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.common.matching.v3.ExtensionWithMatcher
          extension_config:
            name: composite
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.Composite
          xds_matcher:
            matcher_list:
              matchers:
              - predicate:
                  single_predicate:
                    input: &metering
                      name: metering
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                        key: keyward.mark.metering
                    value_match:
                      safe_regex: {google_re2: {}, regex: "(?s).+"}
                on_match:
                  matcher:
                    matcher_list:
                      matchers:
                      - predicate:
                          single_predicate:
                            input: *metering
                            value_match: {exact: both}
                        on_match:
                          action:
                            name: meter_both
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.ExecuteFilterAction
                              typed_config:
                                name: envoy.filters.http.ext_proc
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                                  grpc_service:
                                    envoy_grpc:
                                      cluster_name: outbound|9191||keyward-shaping.keyward.svc.cluster.local
                                      authority: keyward-shaping.keyward.svc.cluster.local
                                  failure_mode_allow: false
                                  processing_mode:
                                    request_header_mode: SEND
                                    request_body_mode: FULL_DUPLEX_STREAMED
                                    request_trailer_mode: SEND
                                    response_header_mode: SEND
                                    response_body_mode: FULL_DUPLEX_STREAMED
                                    response_trailer_mode: SEND
                                  metadata_options:
                                    forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
                                    receiving_namespaces: {untyped: [keyward.meter]}
                      - predicate:
                          single_predicate:
                            input: *metering
                            value_match: {exact: response}
                        on_match:
                          action:
                            name: meter_response
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.ExecuteFilterAction
                              typed_config:
                                name: envoy.filters.http.ext_proc
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                                  grpc_service:
                                    envoy_grpc:
                                      cluster_name: outbound|9191||keyward-shaping.keyward.svc.cluster.local
                                      authority: keyward-shaping.keyward.svc.cluster.local
                                  failure_mode_allow: false
                                  processing_mode:
                                    request_header_mode: SKIP
                                    response_header_mode: SEND
                                    response_body_mode: FULL_DUPLEX_STREAMED
                                    response_trailer_mode: SEND
                                  metadata_options:
                                    forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
                                    receiving_namespaces: {untyped: [keyward.meter]}
                      - predicate:
                          single_predicate:
                            input: *metering
                            value_match: {exact: headers}
                        on_match:
                          action:
                            name: meter_headers
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.ExecuteFilterAction
                              typed_config:
                                name: envoy.filters.http.ext_proc
                                typed_config:
                                  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                                  grpc_service:
                                    envoy_grpc:
                                      cluster_name: outbound|9191||keyward-shaping.keyward.svc.cluster.local
                                      authority: keyward-shaping.keyward.svc.cluster.local
                                  failure_mode_allow: true
                                  message_timeout: 1s
                                  processing_mode:
                                    request_header_mode: SKIP
                                    response_header_mode: SEND
                                    response_trailer_mode: SEND
                                  metadata_options:
                                    forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
                                    receiving_namespaces: {untyped: [keyward.meter]}
              - predicate:
                  single_predicate:
                    input:
                      name: shaping
                      typed_config:
                        "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.FilterStateInput
                        key: keyward.mark.shaping
                    value_match:
                      safe_regex: {google_re2: {}, regex: "(?s).+"}
                on_match:
                  action:
                    name: shape
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.ExecuteFilterAction
                      typed_config:
                        name: envoy.filters.http.ext_proc
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                          grpc_service:
                            envoy_grpc:
                              cluster_name: outbound|9191||keyward-shaping.keyward.svc.cluster.local
                              authority: keyward-shaping.keyward.svc.cluster.local
                          failure_mode_allow: false
                          processing_mode:
                            request_header_mode: SKIP
                            response_header_mode: SEND
                            response_body_mode: FULL_DUPLEX_STREAMED
                            response_trailer_mode: SEND
                          metadata_options:
                            forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}

  - applyTo: NETWORK_FILTER
    match:
      context: GATEWAY
      listener:
        filterChain:
          filter: {name: envoy.filters.network.http_connection_manager}
    patch:
      operation: MERGE
      value:
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          # Set no access_log_flush_interval. Istio's stats filter takes each report for the request's end and repeats
          # its labels, and Prometheus then drops the proxy's whole scrape.
          #
          # Frees the slots of `concurrent` limits. Istio adds this log to those that Telemetry asks for.
          access_log:
          - name: keyward.slots
            filter:
              or_filter:
                filters:
                - metadata_filter:
                    matcher: {filter: envoy.filters.http.ext_authz, path: [{key: slot}], value: {present_match: true}}
                    match_if_key_not_found: false
                - status_code_filter:
                    comparison: {op: EQ, value: {default_value: 0, runtime_key: keyward.no_response}}
                - response_flag_filter: {flags: [DPE]}
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.access_loggers.grpc.v3.HttpGrpcAccessLogConfig
              common_config:
                log_name: keyward_slots
                transport_api_version: V3
                grpc_service:
                  envoy_grpc:
                    cluster_name: outbound|9191||keyward.keyward.svc.cluster.local
                    authority: keyward.keyward.svc.cluster.local
                buffer_size_bytes: 0
          # A 503 that Envoy makes itself gets the same kind of body as any refusal.
          local_reply_config:
            mappers:
            # A gRPC client shows the body as the status message.
            - filter:
                extension_filter:
                  name: envoy.access_loggers.extension_filters.cel
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                    expression: >-
                      response.code == 503 && response.code_details != 'ext_authz_denied'
                      && 'content-type' in request.headers && request.headers['content-type'].startsWith('application/grpc')
              headers_to_add:
              - header: {key: x-keyward-code, value: unavailable}
              - &request_id
                append_action: OVERWRITE_IF_EXISTS_OR_ADD
                header:
                  key: x-keyward-request
                  value: >-
                    %CEL('envoy.filters.http.ext_authz' in metadata.filter_metadata
                    && 'request_id' in metadata.filter_metadata['envoy.filters.http.ext_authz']
                    ? metadata.filter_metadata['envoy.filters.http.ext_authz'].request_id
                    : re.extract(request.id, '(.*)-(.*)-(.*)-(.*)-(.*)', r'\1\2\3\4\5'))%
              body:
                inline_string: "unavailable: The gateway could not reach a service that this request needs. Try again shortly."
            - filter:
                extension_filter:
                  name: envoy.access_loggers.extension_filters.cel
                  typed_config:
                    "@type": type.googleapis.com/envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter
                    expression: response.code == 503 && response.code_details != 'ext_authz_denied'
              headers_to_add: [*request_id]
              body_format_override:
                content_type: application/problem+json
                json_format:
                  type: about:blank
                  title: Unavailable
                  status: 503
                  code: unavailable
                  reason: The gateway could not reach a service that this request needs. Try again shortly.
                  instance: "%RESP(x-keyward-request)%"
                  retryable: true
