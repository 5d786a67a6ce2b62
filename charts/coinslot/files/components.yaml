# What runs, and whom it calls. Every service also calls auth for keys and policy, and entitlement
# for flags and tiers. `outside` marks those that call other companies' services.
gateway: {}
auth: {service: auth, outside: true}
billing-ledger: {service: billing-ledger, outside: true}
entitlement: {service: entitlement, calls: [billing-ledger]}
session-proxy: {service: session-proxy, calls: [billing-ledger], outside: true}
notifier: {service: notifier, outside: true}
