    typed_extension_protocol_options:
      envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
        "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
        explicit_http_config:
          # The window is what a stream buffers for a slow client. See the listener's.
          http2_protocol_options: {initial_stream_window_size: 1048576}
