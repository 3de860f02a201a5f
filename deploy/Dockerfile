# The hub and the operator app. From the root of a checkout: docker build -f deploy/Dockerfile -t fieldpass .

FROM node:22-bookworm-slim AS app
WORKDIR /source
COPY package.json package-lock.json ./
COPY web web
RUN npm ci --ignore-scripts --no-audit --no-fund --workspace web/agent --workspace web/app \
    && npx tsc --build web/agent \
    && node web/app/build.js

FROM rust:1.95-bookworm AS hub
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo build --release --locked -p fieldpass \
    && cp target/release/fieldpass /fieldpass

FROM debian:bookworm-slim
# A new volume takes the owner of the folder that it is mounted on.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 fieldpass \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/fieldpass --shell /usr/sbin/nologin fieldpass \
    && install -d -m 700 -o fieldpass -g fieldpass /var/lib/fieldpass /var/backups/fieldpass
COPY --from=hub /fieldpass /opt/fieldpass/fieldpass
COPY --from=app /source/web/app/dist /opt/fieldpass/operator-app

ENV PATH=/opt/fieldpass:$PATH \
    FIELDPASS_DATA=/var/lib/fieldpass \
    FIELDPASS_LISTEN=0.0.0.0:8470
USER 10001:10001
VOLUME /var/lib/fieldpass
EXPOSE 8470
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["curl", "--fail", "--silent", "--noproxy", "*", "http://127.0.0.1:8470/readyz"]
ENTRYPOINT ["fieldpass"]
CMD ["serve"]
