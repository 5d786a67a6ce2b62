global: {scrape_interval: 15s, evaluation_interval: 30s}
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: coinslot
    # Envoy answers on this path alone, and the services on any.
    metrics_path: /stats/prometheus
    static_configs:
      - targets:
          - gateway:9464
          - auth:9464
          - billing-ledger:9464
          - console:9464
          - entitlement:9464
          - media-worker:9464
          - notifier:9464
          - session-proxy:9464
    # Apart, so that compose.no-worker.yaml can leave it out.
    file_sd_configs: [{files: [prometheus.worker.yaml]}]
    relabel_configs:
      - {source_labels: [__address__], regex: "(.*):9464", target_label: component}
