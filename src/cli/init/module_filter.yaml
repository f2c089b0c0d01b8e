          # Who is calling, may they, and is there quota left? It also records each request. Keep it on every route, or
          # a client could write its own x-keyward-* identity headers.
          - name: keyward
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.dynamic_modules.v3.DynamicModuleFilter
              dynamic_module_config: {name: keyward_envoy, do_not_close: true}
              filter_name: keyward
              # What Keyward cannot see of this file.
              filter_config:
                "@type": type.googleapis.com/google.protobuf.Struct
                value:
                  # The ext_proc filter is in place. Without this line, a request whose response would need
                  # shaping is refused.
                  keyward_shaping: true
                  # So are its modes for meters. Without this line, a request whose meter reads the body is refused.
                  keyward_metering: true
                  # The last X-Forwarded-For entry is Envoy's own. True while use_remote_address is.
                  keyward_appends_xff: true

