# Coinslot in production mode on one machine, with Jaeger, Prometheus and Grafana.
# Start it with ./up. docs/operations.md says what goes in .env.
name: coinslot

x-environment: &environment
  COINSLOT_DATABASE_URL: postgres://coinslot:${POSTGRES_PASSWORD:?}@postgres/coinslot
  COINSLOT_NATS_URL: nats://coinslot:${NATS_PASSWORD:?}@nats:4222
  COINSLOT_SERVICE_PUBLIC_KEYS: ${COINSLOT_SERVICE_PUBLIC_KEYS:?}
  COINSLOT_SECRET_KEY: ${COINSLOT_SECRET_KEY:?}
  COINSLOT_STORAGE_DIR: /data/media
  COINSLOT_WHISPER_CACHE_DIR: /data/whisper
  COINSLOT_METRICS_LISTEN: 0.0.0.0:9464
  OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4317

x-coinslot: &coinslot
  image: coinslot:local
  build: {context: .., dockerfile: deploy/Dockerfile}
  env_file: settings.env
  read_only: true
  tmpfs: [/tmp]

x-service: &service
  <<: *coinslot
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    migrate: {condition: service_completed_successfully}
    nats: {condition: service_started}

x-media: &media
  <<: *service
  image: coinslot:local-media
  build: {context: .., dockerfile: deploy/Dockerfile, args: {EXTRAS: "[media]"}}
  volumes: [media:/data]
  environment:
    <<: *environment
    COINSLOT_SERVICE_KEY: ${COINSLOT_SERVICE_KEY_MEDIA_WORKER:?}
    COINSLOT_SCRATCH_DIR: /data/scratch

services:
  migrate:
    <<: *coinslot
    command: [migrate]
    environment: *environment
    depends_on:
      postgres: {condition: service_healthy}
  auth:
    <<: *service
    command: [serve, auth]
    environment: {<<: *environment, COINSLOT_SERVICE_KEY: "${COINSLOT_SERVICE_KEY_AUTH:?}"}
  billing-ledger:
    <<: *service
    command: [serve, billing-ledger]
    environment: {<<: *environment, COINSLOT_SERVICE_KEY: "${COINSLOT_SERVICE_KEY_BILLING_LEDGER:?}"}
  entitlement:
    <<: *service
    command: [serve, entitlement]
    environment: {<<: *environment, COINSLOT_SERVICE_KEY: "${COINSLOT_SERVICE_KEY_ENTITLEMENT:?}"}
  session-proxy:
    <<: *service
    command: [serve, session-proxy]
    environment: {<<: *environment, COINSLOT_SERVICE_KEY: "${COINSLOT_SERVICE_KEY_SESSION_PROXY:?}"}
  notifier:
    <<: *service
    command: [serve, notifier]
    environment: {<<: *environment, COINSLOT_SERVICE_KEY: "${COINSLOT_SERVICE_KEY_NOTIFIER:?}"}
  media-worker:
    <<: *media
    command: [serve, media-worker]
  media-jobs:
    <<: *media
    command: [serve, media-worker, --role, worker]
  # It has no key and no database. It calls the services as whoever is signed in.
  console:
    image: coinslot:local
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, console]
    environment: {COINSLOT_METRICS_LISTEN: "0.0.0.0:9464"}
    restart: unless-stopped
    read_only: true
    tmpfs: [/tmp]

  render-gateway:
    <<: *coinslot
    command: [gateway, render, /data]
    environment: *environment
    volumes: [gateway:/data]
  gateway:
    image: envoyproxy/envoy:distroless-v1.40.0
    command: [--config-path, /data/envoy.yaml, --disable-hot-restart, --log-level, warning]
    restart: unless-stopped
    read_only: true
    volumes: ["gateway:/data:ro"]
    # Put a proxy that ends TLS before it, and set COINSLOT_TRUSTED_PROXY_HOPS=1.
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      render-gateway: {condition: service_completed_successfully}

  postgres:
    image: postgres:18
    command: [-c, max_connections=200]
    restart: unless-stopped
    environment: {POSTGRES_USER: coinslot, POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?}"}
    volumes: [postgres:/var/lib/postgresql]
    healthcheck: {test: [CMD, pg_isready, --host, 127.0.0.1], interval: 2s, retries: 30}
  nats:
    image: nats:2
    command: [--jetstream, --store_dir, /data, --user, coinslot, --pass, "${NATS_PASSWORD:?}"]
    restart: unless-stopped
    volumes: [nats:/data]

  collector:
    image: otel/opentelemetry-collector:0.128.0
    restart: unless-stopped
    volumes: ["./collector.yaml:/etc/otelcol/config.yaml:ro"]
  jaeger:
    image: jaegertracing/all-in-one:1.70.0
    restart: unless-stopped
    environment: {MEMORY_MAX_TRACES: "50000"}
    ports: ["127.0.0.1:16686:16686"]
  prometheus:
    image: prom/prometheus:v3.4.1
    restart: unless-stopped
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus.worker.yaml:/etc/prometheus/prometheus.worker.yaml:ro
      - ./alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
  grafana:
    image: grafana/grafana:12.0.2
    restart: unless-stopped
    environment: {GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?}"}
    volumes:
      - ./grafana/sources.yaml:/etc/grafana/provisioning/datasources/coinslot.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/coinslot.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/coinslot/dashboard.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes: {gateway: {}, media: {}, nats: {}, postgres: {}, prometheus: {}}
