FROM rust:1.95.0-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked --bin hvdf && cp target/release/hvdf /usr/local/bin/hvdf

FROM debian:12.11-slim
# curl is for health checks.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /usr/local/bin/hvdf /usr/local/bin/hvdf
# Beyond loopback, hvdf listens only with auth.tokens or auth.open.
ENV HVDF_HTTP__HOST=0.0.0.0 HVDF_HTTP__PORT=8080 HVDF_HTTP__ADMIN_PORT=8081
USER 10001:10001
EXPOSE 8080 8081
ENTRYPOINT ["hvdf"]
CMD ["server"]
