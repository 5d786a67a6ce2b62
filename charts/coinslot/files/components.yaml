# What runs, and whom it calls. Every service also calls auth for keys and policy, and entitlement
# for flags and tiers. `outside` marks those that call other companies' services, and `backends`
# names the table of the catalog whose servers a component calls.
gateway: {}
# Like the gateway, it calls every service, and has no key and no database.
console: {}
# A user's export is gathered by auth, from every service.
auth: {service: auth, calls: [billing-ledger, session-proxy, media-worker, notifier], outside: true}
billing-ledger: {service: billing-ledger, outside: true}
entitlement: {service: entitlement, calls: [billing-ledger]}
session-proxy: {service: session-proxy, calls: [billing-ledger], outside: true, backends: backends}
notifier: {service: notifier, outside: true}
media-worker: {service: media-worker, calls: [billing-ledger], outside: true, media: true}
# The worker role serves nothing, so it calls neither auth nor entitlement. It runs only for a
# catalog with the editor or with tasks.
media-jobs:
  service: media-worker
  worker: true
  calls: [billing-ledger]
  outside: true
  backends: tasks
  media: true
