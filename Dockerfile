# Untested: this image has never been built or run. See docs/install.md.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p strew

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10000 --user-group --home-dir /strew --no-create-home strew \
    && install -d -m 700 -o strew -g strew /strew
COPY --from=build /source/target/release/strew /usr/local/bin/
USER 10000:10000
# The configuration, master key, catalog and cache.
VOLUME /strew
WORKDIR /strew
ENV STREW_LISTEN=0.0.0.0:9000
EXPOSE 9000
ENTRYPOINT ["strew"]
CMD ["serve"]
