# From the project's root: docker build -f deploy/Dockerfile -t tagpush .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN scripts/package /out

FROM debian:bookworm-slim
COPY --from=build /out /out
# The slim image would leave out the third-party notices.
RUN echo 'path-include /usr/share/doc/tagpush/*' >/etc/dpkg/dpkg.cfg.d/tagpush \
    && adduser --system --group --uid 10001 --home /var/lib/tagpush tagpush \
    && apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates /out/tagpush_*.deb \
    && chmod 755 /etc/tagpush \
    && rm -rf /out /var/lib/apt/lists/*
USER 10001
VOLUME /var/lib/tagpush
EXPOSE 8080 57400
ENTRYPOINT ["tagpush"]
CMD ["serve", "--config", "/etc/tagpush/tagpush.toml"]
