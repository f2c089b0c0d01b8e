# docker build .                  Keyward
# docker build --target envoy .   Envoy, with Keyward as its module

FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
# Cargo refuses a manifest whose benchmarks or workspace members are missing.
COPY benches benches
COPY envoy/module envoy/module
COPY proto proto
COPY migrations migrations
COPY envoy/envoy.yaml envoy/envoy.yaml
COPY src src
RUN cargo build --release --locked --bin keyward

FROM build AS module
RUN cargo build --release --locked

# It has CA certificates. The distroless variant lacks libgcc_s, which the module needs.
FROM envoyproxy/envoy:v1.40.2 AS envoy
COPY --from=module /src/target/release/keyward /usr/local/bin/keyward
COPY --from=module /src/target/release/libkeyward_envoy.so /usr/local/lib/libkeyward_envoy.so
RUN install -d -o 10001 -g 10001 /var/lib/keyward
# Envoy's entrypoint changes the user only if it starts as root.
USER 10001:10001
WORKDIR /var/lib/keyward
# Only this Envoy calls the gRPC port, so that stays on loopback.
ENV ENVOY_DYNAMIC_MODULES_SEARCH_PATH=/usr/local/lib \
    KEYWARD_CONFIG=/etc/keyward/keyward.yaml \
    KEYWARD_DATA_DIR=/var/lib/keyward \
    KEYWARD_ADMIN_ADDR=0.0.0.0:8081 \
    KEYWARD_OPS_ADDR=0.0.0.0:9192
# This is Ubuntu 22.04, whose glibc 2.35 is older than the build stage's 2.36. Neither file needs more than 2.34,
# and running both here fails the build if that changes.
RUN trial=$(mktemp -d) \
    && keyward init --wiring module "$trial" \
    && KEYWARD_CONFIG="$trial/keyward.yaml" envoy --mode validate --config-path "$trial/envoy.yaml" \
    && rm -r "$trial"
EXPOSE 8080 8081 9192
# Mount at /etc/keyward what `keyward init --wiring module --listen 0.0.0.0:8080` writes.
CMD ["envoy", "--config-path", "/etc/keyward/envoy.yaml"]

FROM debian:bookworm-slim
# The certificates are for TLS to PostgreSQL, Redis and an identity provider. curl is for health checks.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 /var/lib/keyward
COPY --from=build /src/target/release/keyward /usr/local/bin/keyward
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/keyward
# Loopback, the default, cannot be reached from outside a container. Publish 9191 to Envoy alone.
ENV KEYWARD_DATA_DIR=/var/lib/keyward \
    KEYWARD_GRPC_ADDR=0.0.0.0:9191 \
    KEYWARD_ADMIN_ADDR=0.0.0.0:8081 \
    KEYWARD_OPS_ADDR=0.0.0.0:9192
EXPOSE 8081 9191 9192
ENTRYPOINT ["keyward"]
CMD ["serve"]
