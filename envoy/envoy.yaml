# Envoy in front of one upstream, with Keyward deciding every request. For Envoy 1.36 and later.
#
#   envoy -c envoy.yaml
#
# A request passes the HTTP filters from top to bottom, and their order matters: ext_authz leaves dynamic
# metadata that the filters below it read. There is no CORS filter, because origins belong to keys and so
# Keyward answers for CORS.

node: {id: keyward-gateway, cluster: keyward-gateway}

overload_manager:
  refresh_interval: 0.1s
  resource_monitors:
  # A cap on client connections, so that a flood cannot use up Envoy's file descriptors. Keep it under `ulimit -n`.
  - name: envoy.resource_monitors.global_downstream_max_connections
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
      max_active_downstream_connections: 50000
  # A cap on memory. Envoy takes a shaped or metered response whole, however slowly its client reads. The actions
  # below are shares of this figure, so raise it for an Envoy that holds more than a few thousand connections.
  - name: envoy.resource_monitors.fixed_heap
    typed_config:
      "@type": type.googleapis.com/envoy.extensions.resource_monitors.fixed_heap.v3.FixedHeapConfig
      max_heap_size_bytes: 2147483648
  buffer_factory_config: {minimum_account_to_track_power_of_two: 22}
  actions:
  # HTTP/1: a connection whose response is complete counts as idle, and is closed unless its client goes on reading.
  - name: envoy.overload_actions.reduce_timeouts
    triggers: &over_a_sixteenth
    - {name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.0625}}
    typed_config:
      "@type": type.googleapis.com/envoy.config.overload.v3.ScaleTimersOverloadActionConfig
      timer_scale_factors:
      - {timer: HTTP_DOWNSTREAM_CONNECTION_IDLE, min_timeout: 1s}
  # HTTP/2: resets the streams that hold over 4 MiB, the largest first.
  - name: envoy.overload_actions.reset_high_memory_stream
    triggers:
    - {name: envoy.resource_monitors.fixed_heap, scaled: {scaling_threshold: 0.0625, saturation_threshold: 0.125}}
  - name: envoy.overload_actions.shrink_heap
    triggers: *over_a_sixteenth
  - name: envoy.overload_actions.stop_accepting_requests
    triggers:
    - {name: envoy.resource_monitors.fixed_heap, threshold: {value: 0.95}}

static_resources:
  listeners:
  - name: gateway
    address:
      socket_address: {address: 127.0.0.1, port_value: 8080} # listen
    filter_chains:
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: gateway

          # Envoy is the edge: it appends to X-Forwarded-For and mints its own request ids. If a load balancer
          # stands in front, list it under auth.trusted_proxies in keyward.yaml.
          use_remote_address: true

          # Keyward judges the very path that the upstream will get, and refuses one that has two meanings.
          normalize_path: false
          merge_slashes: false
          path_with_escaped_slashes_action: KEEP_UNCHANGED

          http_protocol_options:
            # For health checks and nginx's plain proxy_pass, which may send no Host either.
            accept_http_10: true
            default_host_for_http_10: localhost
            # Envoy refuses an offer to upgrade, such as Apache HttpClient's to TLS. This ignores all but WebSocket.
            ignore_http_11_upgrade: [{safe_regex: {regex: "(?i)([^w]|w[^e]|we[^b]|web[^s]).*"}}]
          # The upstream answers `Expect: 100-continue`, so a refusal comes before the client sends its body. Its
          # other 1xx responses reach clients too.
          proxy_100_continue: true

          request_headers_timeout: 30s
          # How long an idle connection lingers once it is to be closed, and with it what its client has not read.
          drain_timeout: 1s
          # Also what a stream buffers before Envoy stops reading from the upstream. It keeps every stream that is not
          # shaped under the 4 MiB above.
          http2_protocol_options: {initial_stream_window_size: 1048576}
          upgrade_configs:
          - upgrade_type: websocket

          route_config:
            virtual_hosts:
            - name: everything
              domains: ["*"]
              typed_per_filter_config:
                envoy.filters.http.ext_authz:
                  "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                  check_settings:
                    # What Keyward cannot see of this file. Clients have no way to set these.
                    context_extensions:
                      # The two rate limit filters are in place. Remove this line along with them, and
                      # Keyward applies quotas inside the ext_authz call.
                      keyward_ratelimit: "true"
                      # The ext_proc filter is in place. Without this line, a request whose response would need
                      # shaping is refused.
                      keyward_shaping: "true"
                      # So are its modes for meters. Without this line, a request whose meter reads the body is refused.
                      keyward_metering: "true"
                      # The access log `keyward_slots` is in place, and open requests are logged every 10 s. Without
                      # this line, a slot of a `concurrent` limit is freed about a second late.
                      keyward_slots: "true"
                      # The last X-Forwarded-For entry is Envoy's own. True while use_remote_address is.
                      keyward_appends_xff: "true"
              routes:
              # A form can name another method in `_method`, so Keyward is sent the start of its body. Some
              # frameworks take a body without a type for a form. A client that sends `Expect` holds its body back.
              - match:
                  prefix: /
                  headers:
                  - {name: ":method", string_match: {exact: POST}}
                  - {name: expect, present_match: false}
                  - name: content-type
                    treat_missing_header_as_empty: true
                    string_match: {safe_regex: {regex: "(?i)|.*(x-www-form-urlencoded|multipart/).*"}}
                typed_per_filter_config:
                  envoy.filters.http.ext_authz:
                    "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                    check_settings:
                      context_extensions: {keyward_body: "32768"} # the same as max_request_bytes
                      with_request_body: {max_request_bytes: 32768, allow_partial_message: true, pack_as_bytes: true}
                route: &to_upstream
                  cluster: upstream
                  timeout: 0s # no deadline, so that event streams and long downloads run to their end
                  # Envoy's own 5 minutes would cut a quiet stream, and events that a profile delays by up to an hour.
                  idle_timeout: 3900s
              - match: {prefix: /}
                route: *to_upstream

          http_filters:
          # Who is calling, and may they? Without an answer the request stops here. Failing open would also
          # let a client write its own x-keyward-* identity headers.
          - name: envoy.filters.http.ext_authz
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
              transport_api_version: V3
              grpc_service:
                envoy_grpc: {cluster_name: keyward}
                timeout: 2s
                # A replica that is stopping or gone gives no answer, and another is asked. A proxy in front of it,
                # such as its sidecar, answers `unavailable` in its place.
                retry_policy: &another_replica
                  num_retries: 3
                  retry_on: connect-failure,refused-stream,reset,unavailable
                  # Envoy takes max_interval as the timeout of each try too. Below the call's own timeout, it would
                  # repeat calls that are merely slow, and so count them twice.
                  retry_back_off: {base_interval: 0.002s, max_interval: 10s}
                  host_selection_retry_max_attempts: 5
                  retry_host_predicate:
                  - name: envoy.retry_host_predicates.previous_hosts
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
              encode_raw_headers: true # a list costs Envoy less than a map
              failure_mode_allow: false
              status_on_error: {code: ServiceUnavailable}

          # Is there quota left? A filter's failure mode is fixed, so there are two. Keyward picks one per
          # request, from the route's on_quota_error, by setting `quota` or `quota_strict`. A filter whose
          # field is absent makes no call.
          - name: keyward.quota
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
              domain: keyward
              stat_prefix: quota
              timeout: 1s
              disable_x_envoy_ratelimited_header: true
              failure_mode_deny: false
              rate_limit_service:
                transport_api_version: V3
                grpc_service:
                  envoy_grpc: {cluster_name: keyward}
                  retry_policy: *another_replica
              rate_limits:
              - actions:
                - metadata:
                    descriptor_key: quota
                    metadata_key: {key: envoy.filters.http.ext_authz, path: [{key: quota}]}

          # Few requests need the second, and a rate limit filter is dear to set up. So only those get one.
          - name: keyward.quota_strict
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
                        input:
                          name: quota_strict
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput
                            filter: envoy.filters.http.ext_authz
                            path: [{key: quota_strict}]
                        custom_match:
                          name: is_set
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                            value: {present_match: true}
                    on_match:
                      action:
                        name: spend
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.ExecuteFilterAction
                          typed_config:
                            name: envoy.filters.http.ratelimit
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                              domain: keyward
                              stat_prefix: quota_strict
                              timeout: 1s
                              disable_x_envoy_ratelimited_header: true
                              failure_mode_deny: true
                              status_on_error: {code: ServiceUnavailable}
                              rate_limit_service:
                                transport_api_version: V3
                                grpc_service:
                                  envoy_grpc: {cluster_name: keyward}
                                  retry_policy: *another_replica
                              rate_limits:
                              - actions:
                                - metadata:
                                    descriptor_key: quota
                                    metadata_key: {key: envoy.filters.http.ext_authz, path: [{key: quota_strict}]}

          # The rate limit filters can only append their response headers, so the upstream's own would come
          # out as second copies. Responses climb this list, and lose those here first. Only requests that the
          # rate limit service admitted enter this filter, so public ones keep what the upstream said.
          - name: keyward.quota_headers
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
                              "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput
                              filter: envoy.filters.http.ratelimit
                              path: [{key: admitted}]
                          custom_match:
                            name: is_set
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                              value: {present_match: true}
                    on_match:
                      action:
                        name: skip
                        typed_config:
                          "@type": type.googleapis.com/envoy.extensions.filters.common.matcher.action.v3.SkipFilter

          # Reads a route's meter from the response, and applies a key's data profile to it. Only requests that Keyward
          # marks enter it: with `metering` those whose route has a meter, and with `shaping` those to live routes and
          # those under a profile that restricts something. The first match applies, and does both if need be.
          - name: keyward.shaping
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
                            "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput
                            filter: envoy.filters.http.ext_authz
                            path: [{key: metering}]
                        custom_match:
                          name: is_set
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                            value: {present_match: true}
                    on_match:
                      matcher:
                        matcher_list:
                          matchers:
                          # An `openai` meter, which may have to ask for a stream's usage in the request.
                          - predicate:
                              single_predicate:
                                input: *metering
                                custom_match:
                                  name: is_both
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                                    value: {string_match: {exact: both}}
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
                                        envoy_grpc: {cluster_name: keyward_shaping}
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
                          # Any other meter that reads the body.
                          - predicate:
                              single_predicate:
                                input: *metering
                                custom_match:
                                  name: is_response
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                                    value: {string_match: {exact: response}}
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
                                        envoy_grpc: {cluster_name: keyward_shaping}
                                      failure_mode_allow: false
                                      processing_mode:
                                        request_header_mode: SKIP
                                        response_header_mode: SEND
                                        response_body_mode: FULL_DUPLEX_STREAMED
                                        response_trailer_mode: SEND
                                      metadata_options:
                                        forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
                                        receiving_namespaces: {untyped: [keyward.meter]}
                          # A meter that reads a header, on a response that is not shaped. If this fails, it is read at the end.
                          - predicate:
                              single_predicate:
                                input: *metering
                                custom_match:
                                  name: is_headers
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                                    value: {string_match: {exact: headers}}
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
                                        envoy_grpc: {cluster_name: keyward_shaping}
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
                            "@type": type.googleapis.com/envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput
                            filter: envoy.filters.http.ext_authz
                            path: [{key: shaping}]
                        custom_match:
                          name: is_set
                          typed_config:
                            "@type": type.googleapis.com/envoy.extensions.matching.input_matchers.metadata.v3.Metadata
                            value: {present_match: true}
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
                                envoy_grpc: {cluster_name: keyward_shaping}
                              failure_mode_allow: false
                              processing_mode:
                                request_header_mode: SKIP
                                response_header_mode: SEND
                                response_body_mode: FULL_DUPLEX_STREAMED
                                response_trailer_mode: SEND
                              metadata_options:
                                forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}

          - name: envoy.filters.http.router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

          # When Envoy itself answers 503, because Keyward or the upstream is away, clients get the same kind
          # of body as for any refusal. Keyward's own 503s and the upstream's are left alone. The id is
          # Keyward's if it saw the request, and otherwise Envoy's request id without the dashes.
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

          # Envoy reports a request after its response, and an open one at this interval. That renews the leases on
          # its slots, which last 25 s.
          access_log_options:
            access_log_flush_interval: 10s
          access_log:
          # Usage, in batches.
          - name: envoy.access_loggers.http_grpc
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.access_loggers.grpc.v3.HttpGrpcAccessLogConfig
              additional_response_headers_to_log: [x-rows-returned, idempotent-replayed, grpc-status]
              additional_response_trailers_to_log: [grpc-status]
              common_config:
                log_name: keyward
                transport_api_version: V3
                grpc_service:
                  envoy_grpc: {cluster_name: keyward}
                # Without retries, Envoy discards what it logs while Keyward restarts.
                grpc_stream_retry_policy:
                  num_retries: 10
                  retry_back_off: {base_interval: 1s, max_interval: 5s}

          # Frees the slots of `concurrent` limits, entry by entry. It takes the requests that hold one, and those that
          # were malformed or got no response: one that ends during its check may hold a slot that Envoy never heard of.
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
                  envoy_grpc: {cluster_name: keyward}
                buffer_size_bytes: 0

  # Either address may be a host name. Envoy balances over every address that it resolves to.
  clusters:
  - name: upstream
    type: STRICT_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 5s
    # The default of 1,024 would be used up by that many open event streams.
    circuit_breakers:
      thresholds:
      - {max_connections: 50000, max_requests: 50000, max_pending_requests: 50000}
    load_assignment:
      cluster_name: upstream
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 3000} # upstream

  # The same replicas as below, on connections of their own: a stream lasts as long as its response, and many or
  # large ones must not hold up key checks.
  - name: keyward_shaping
    type: STRICT_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 1s
    circuit_breakers:
      thresholds:
      - {max_requests: 100000, max_pending_requests: 100000}
    health_checks:
    - {grpc_health_check: {}, timeout: 1s, interval: 1s, no_traffic_interval: 1s, unhealthy_threshold: 1, healthy_threshold: 1}
    common_lb_config:
      healthy_panic_threshold: {value: 1}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config:
          http2_protocol_options:
            connection_keepalive: {interval: 30s, timeout: 10s}
    load_assignment:
      cluster_name: keyward_shaping
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 9191} # grpc-addr

  - name: keyward
    type: STRICT_DNS
    dns_lookup_family: V4_PREFERRED
    connect_timeout: 1s
    # Every request in flight may be waiting on Keyward. At the default of 1,024, a burst would turn into
    # 503s and uncounted requests.
    circuit_breakers:
      thresholds:
      - {max_requests: 100000, max_pending_requests: 100000, max_retries: 100000}
    # Takes a replica out while it is frozen or not ready. With none left in, Envoy tries them all.
    health_checks:
    - {grpc_health_check: {}, timeout: 1s, interval: 1s, no_traffic_interval: 1s, unhealthy_threshold: 2, healthy_threshold: 1}
    common_lb_config:
      healthy_panic_threshold: {value: 1}
    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config:
          http2_protocol_options:
            # Notices a host that vanished without closing its connections.
            connection_keepalive: {interval: 30s, timeout: 10s}
            # Each client that hangs up resets its check. Past 1,000 resets at once, Envoy would take them for a flood
            # and close this connection, with everybody's checks and log entries on it.
            max_outbound_control_frames: 100000
            max_outbound_frames: 1000000
    load_assignment:
      cluster_name: keyward
      endpoints:
      - lb_endpoints:
        - endpoint:
            address:
              socket_address: {address: 127.0.0.1, port_value: 9191} # grpc-addr
