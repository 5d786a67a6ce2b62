# What runs, and whom it calls. Every service also calls auth for keys and policy, and entitlement
# for flags and tiers. `outside` marks those that call other companies' services, and `backends`
# those that call the catalog's backends or its tasks' servers.
gateway: {}
# A user's export is gathered by auth, from every service.
auth: {service: auth, calls: [billing-ledger, session-proxy, media-worker, notifier], outside: true}
billing-ledger: {service: billing-ledger, outside: true}
entitlement: {service: entitlement, calls: [billing-ledger]}
session-proxy: {service: session-proxy, calls: [billing-ledger], outside: true, backends: true}
notifier: {service: notifier, outside: true}
media-worker: {service: media-worker, calls: [billing-ledger], outside: true, media: true}
# The worker role serves nothing, so it calls neither auth nor entitlement.
media-jobs:
  service: media-worker
  args: [--role, worker]
  calls: [billing-ledger]
  outside: true
  backends: true
  media: true
