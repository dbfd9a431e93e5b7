# One image for the server, the operator and the command-line tool.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG BASE_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
# Locked, because builds for several platforms share these caches and write the same paths.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --locked --release -p pcache-server -p pcache-operator -p pcache \
    && .ci/image-root target/release /image \
    && .ci/notices >/image/usr/share/doc/pcache/NOTICES \
    && mkdir /empty

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="PersistentCache" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /empty /data
ENV PATH=/usr/local/bin:/bin
USER 65532:65532
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["/usr/local/bin/pcache-server"]
