# Gives your own ./catalog.toml to every service, and to the gateway, which routes by its modules.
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
  render-gateway: *catalog
