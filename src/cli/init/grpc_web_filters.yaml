          # Translates gRPC-Web from browsers into gRPC. It comes first, so that it translates refusals too.
          - name: envoy.filters.http.grpc_web
            disabled: true
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.grpc_web.v3.GrpcWeb

          # The filter above moves trailers into the body, and turns a response that is not gRPC into an error that
          # holds its text. Neither may change the bill, so this notes both for the access log.
          - name: keyward.grpc_status
            disabled: true
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
              default_source_code:
                inline_string: |
                  function envoy_on_response(response)
                    local function note(text)
                      response:streamInfo():dynamicMetadata():set("envoy.filters.http.ext_authz", "grpc_web", text)
                    end
                    if not (response:headers():get("content-type") or ""):find("^application/grpc") then
                      return note("plain")
                    end
                    for _ in response:bodyChunks() do end
                    local trailers = response:trailers()
                    if trailers and trailers:get("grpc-status") then note(trailers:get("grpc-status")) end
                  end

