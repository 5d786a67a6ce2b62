# Prometheus rules. Each alert has a section in runbooks.md, and tests in alerts.test.yaml.
groups:
  - name: coinslot
    rules:
      - alert: CoinslotComponentDown
        expr: max by (component) (up{job="coinslot"}) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No replica of {{ $labels.component }} answers.
      - alert: CoinslotApiSlow
        # Streams are never measured. The calls left out here wait for a GPU, or read an upload.
        expr: |
          histogram_quantile(0.95, sum by (le, component) (rate(coinslot_rpc_duration_seconds_bucket{
            rpc!~"JamService/(WarmUp|NextChunk|StartJam|Reseed.*)|.*/Confirm.*"
          }[5m]))) > 0.3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One call in 20 to {{ $labels.component }} takes over 300 ms.
      - alert: CoinslotJobsFailing
        expr: |
          sum(rate(coinslot_jobs_ended_total{status="failed"}[10m]))
            / sum(rate(coinslot_jobs_ended_total[10m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of media jobs fail.
      - alert: CoinslotJobBacklog
        expr: max(coinslot_jobs_queued) > 1000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1,000 media jobs are waiting.
      - alert: CoinslotStripeCircuitOpen
        expr: max(coinslot_stripe_circuit_open) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Calls to Stripe keep failing, and are being held back.
      - alert: CoinslotReconciliationMissing
        # The gauge is 0 if it never ran. The wait covers a daily run that starts up to an hour late.
        expr: time() - max(coinslot_payments_reconciled_at) > 24 * 3600
        for: 90m
        labels: {severity: warning}
        annotations:
          summary: No reconciliation has finished in 24 hours.
      - alert: CoinslotLedgerMismatch
        expr: max(coinslot_ledger_faults) > 0
        labels: {severity: critical}
        annotations:
          summary: The last reconciliation found the ledger at odds with its journal.
      - alert: CoinslotInvalidTokens
        expr: |
          sum(
            increase(envoy_http_jwt_authn_denied{job="coinslot"}[10m])
            or increase(coinslot_tokens_invalid_total[10m])
          ) > 100
        labels: {severity: warning}
        annotations:
          summary: Over 100 tokens were refused in 10 minutes.
      - alert: CoinslotKeyRefreshFailing
        expr: |
          sum by (component) (
            increase(envoy_http_jwt_authn_jwks_fetch_failed{job="coinslot"}[6m])
            or increase(coinslot_keys_refresh_failures_total[6m])
          ) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.component }} cannot refresh its public keys.'
      - alert: CoinslotBillingTickLate
        expr: max(coinslot_sessions_unbilled_seconds) > 60
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A GPU session has not been metered for over a minute.
      - alert: CoinslotOutboxStuck
        expr: max by (component) (coinslot_outbox_oldest_seconds) > 300
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Events of {{ $labels.component }} are not reaching NATS.
      - alert: CoinslotInboxStuck
        expr: max(coinslot_payments_oldest_failing_seconds) > 900 or max(coinslot_payments_parked) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A payment is stored, and has not become credit.
      - alert: CoinslotPlayUnacknowledged
        expr: max(coinslot_payments_play_unacknowledged_seconds) > 6 * 3600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Google Play will refund a purchase unless it is acknowledged within three days.
      - alert: CoinslotDeadLetters
        expr: max by (component) (coinslot_dead_letters) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.component }} gave up on an event.'
      - alert: CoinslotGpuBackendFailing
        expr: sum(rate(coinslot_gpu_failures_total[5m])) / sum(rate(coinslot_gpu_calls_total[5m])) > 0.2
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 20% of calls to the GPU backend fail.
      - alert: CoinslotGpuCloseGivenUp
        expr: sum(increase(coinslot_gpu_closes_given_up_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The GPU backend could not be told that a session had closed.
      - alert: CoinslotPublicUrlFailing
        expr: sum(increase(coinslot_sessions_public_outages_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The public URL stopped answering, and GPU time was given free.
      - alert: CoinslotLongQueueWait
        expr: max(coinslot_sessions_longest_wait_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Users wait over 5 minutes for a GPU.
      - alert: CoinslotWebhooksFailing
        expr: max(coinslot_webhooks_oldest_pending_seconds) > 1800 or max(coinslot_webhooks_failed) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Your server is not accepting webhooks.
      - alert: CoinslotBackendFailing
        expr: >-
          sum by (backend) (rate(coinslot_proxy_calls_total{ending="failed"}[5m]))
          / sum by (backend) (rate(coinslot_proxy_calls_total[5m])) > 0.2
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 20% of calls to the backend {{ $labels.backend }} fail.
      - alert: CoinslotMailFailing
        # The window is longer than the longest pause between two attempts at one mail.
        expr: >-
          sum(increase(coinslot_mail_attempts_total{outcome="failed"}[20m])) > 0
          unless sum(increase(coinslot_mail_attempts_total{outcome="sent"}[20m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The mail server takes no mail.
      - alert: CoinslotDatabaseFault
        expr: max by (component) (coinslot_fault{fault="database"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: PostgreSQL is read-only, full or out of reach for {{ $labels.component }}.
      - alert: CoinslotDatabaseSilent
        expr: sum by (component) (increase(coinslot_database_silent_connections_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.component }} dropped a database connection that gave no answer.'
      - alert: CoinslotNatsFault
        expr: max(coinslot_fault{fault="nats"}) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: NATS is out of reach, or refuses to store events.
      - alert: CoinslotFault
        expr: max by (component, fault) (coinslot_fault{fault!~"database|nats"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A replica of {{ $labels.component }} reports the fault {{ $labels.fault }}.
      - alert: CoinslotRowsLocked
        expr: max by (component) (coinslot_locks_oldest_seconds) > 60
        labels: {severity: warning}
        annotations:
          summary: A transaction has kept rows of {{ $labels.component }} locked for over a minute.
      - alert: CoinslotFlood
        expr: sum by (component) (rate(coinslot_calls_slowed_total[5m])) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A caller floods {{ $labels.component }}, and is being slowed.
