# Gives your own ./catalog.toml to every service, the console and the gateway.
# ./up adds this file when the catalog is there.
x-catalog: &catalog
  environment: {COINSLOT_CATALOG: /etc/coinslot/catalog.toml}
  volumes: ["./catalog.toml:/etc/coinslot/catalog.toml:ro"]

services:
  auth: *catalog
  billing-ledger: *catalog
  entitlement: *catalog
  session-proxy: *catalog
  notifier: *catalog
  media-worker: *catalog
  media-jobs: *catalog
  console: *catalog
  render-gateway: *catalog
