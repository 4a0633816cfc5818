FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --system --user-group tidegate && install -d -o tidegate -g tidegate -m 700 /var/lib/tidegate
COPY --from=build /installed/bin/tidegate /usr/local/bin/
COPY packaging/tidegate.toml /etc/tidegate/
USER tidegate
VOLUME /var/lib/tidegate
EXPOSE 7070 7071 7072
ENTRYPOINT ["tidegate"]
CMD ["serve", "--config", "/etc/tidegate/tidegate.toml"]
