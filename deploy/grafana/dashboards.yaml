apiVersion: 1
providers:
  - {name: coinslot, type: file, options: {path: /etc/grafana/coinslot}}
