# One hub, with Caddy in front and PostgreSQL behind. docs/deploy.md has the steps.
# `docker compose run --rm hub COMMAND` runs any command of the hub's, such as init or check.

services:
  caddy:
    image: caddy:2
    restart: unless-stopped
    ports:
      - "80:80"
      - "443:443"
      - "443:443/udp"
    environment:
      HUB_HOST: ${HUB_HOST:?set it in .env}
      APP_HOST: ${APP_HOST:?set it in .env}
      HUB_UPSTREAM: hub:8470
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data
    networks:
      front:
        ipv4_address: 172.28.84.2
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 262144
    logging: &rotated
      driver: local

  hub:
    image: fieldpass:local
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy
    environment:
      FIELDPASS_PUBLIC_URL: https://${HUB_HOST}
      FIELDPASS_OPERATOR_APP__PUBLIC_URL: https://${APP_HOST}
      # Caddy alone. The whole network would take in its gateway, which stands for any caller on this host.
      FIELDPASS_TRUSTED_PROXIES: 172.28.84.2
      FIELDPASS_DATABASE_URL: postgres://fieldpass@postgres/fieldpass
      PGPASSWORD: ${DATABASE_PASSWORD:?set it in .env}
    volumes:
      - data:/var/lib/fieldpass
      - backups:/var/backups/fieldpass
      - type: bind
        source: ./fieldpass.toml
        target: /var/lib/fieldpass/fieldpass.toml
        read_only: true
    networks: [front, database]
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 262144
    # The longest stop_delay_seconds, and then the requests under way.
    stop_grace_period: 330s
    logging: *rotated

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      POSTGRES_INITDB_ARGS: --data-checksums
      DATABASE_PASSWORD: ${DATABASE_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
      - ./postgres.sql:/docker-entrypoint-initdb.d/fieldpass.sql:ro
    networks: [database]
    shm_size: 256m
    healthcheck:
      # Over TCP, which is shut until postgres.sql has run.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 5s
      start_period: 60s
    stop_grace_period: 60s
    logging: *rotated

networks:
  front:
    ipam:
      config:
        # Other containers get addresses from the upper half, so none can take Caddy's.
        - subnet: 172.28.84.0/24
          ip_range: 172.28.84.128/25
          gateway: 172.28.84.1
  database:
    internal: true

volumes:
  backups:
  certificates:
  data:
  database:
