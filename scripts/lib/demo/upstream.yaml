# The demo's stand-in for your service: an Envoy that answers every request with what it received.
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 0}
static_resources:
  listeners:
  - name: echo
    address:
      socket_address: {address: 127.0.0.1, port_value: 0}
    filter_chains:
    - filters:
      - name: envoy.filters.network.http_connection_manager
        typed_config:
          "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
          stat_prefix: echo
          route_config:
            virtual_hosts:
            - name: echo
              domains: ["*"]
              routes:
              - match: {prefix: /}
                direct_response: {status: 200}
          local_reply_config:
            mappers:
            - filter:
                header_filter: {header: {name: ":path", string_match: {exact: /comments}}}
              body_format_override:
                json_format: {author: Ana, email: ana@example.com, text: Nice post}
            - filter:
                header_filter: {header: {name: ":path", string_match: {exact: /v1/chat/completions}}}
              body_format_override:
                content_type: application/json
                text_format_source:
                  inline_string: '{"choices":[{"message":{"content":"Hi"}}],"usage":{"prompt_tokens":600,"completion_tokens":200}}'
            body_format:
              text_format_source:
                inline_string: |
                  the upstream saw %REQ(:METHOD)% %REQ(:PATH)%
                    x-api-key:             %REQ(x-api-key)%
                    x-keyward-workspace:   %REQ(x-keyward-workspace)%
                    x-keyward-key-id:      %REQ(x-keyward-key-id)%
                    x-keyward-permissions: %REQ(x-keyward-permissions)%
          http_filters:
          - name: envoy.filters.http.router
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
