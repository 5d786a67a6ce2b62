# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: CoinslotComponentDown fires when both replicas are down
    interval: 1m
    input_series:
      - {series: 'up{job="coinslot",instance="a"}', values: 0x30}
      - {series: 'up{job="coinslot",instance="b"}', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotComponentDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotComponentDown is quiet when one replica is down
    interval: 1m
    input_series:
      - {series: 'up{job="coinslot",instance="a"}', values: 0x30}
      - {series: 'up{job="coinslot",instance="b"}', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotComponentDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: CoinslotApiSlow fires when a tenth of reads are slow
    interval: 1m
    input_series:
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="CreditsService/GetBalance",le="0.3"}', values: 0+90x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="CreditsService/GetBalance",le="1"}', values: 0+100x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="CreditsService/GetBalance",le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotApiSlow", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotApiSlow is quiet when only warm-ups are slow
    interval: 1m
    input_series:
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="CreditsService/GetBalance",le="0.3"}', values: 0+99x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="CreditsService/GetBalance",le="1"}', values: 0+100x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="CreditsService/GetBalance",le="+Inf"}', values: 0+100x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="JamService/WarmUp",le="0.3"}', values: 0+0x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="JamService/WarmUp",le="1"}', values: 0+100x30}
      - {series: 'coinslot_rpc_duration_seconds_bucket{rpc="JamService/WarmUp",le="+Inf"}', values: 0+100x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotApiSlow", alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: CoinslotJobsFailing fires when a tenth fail
    interval: 1m
    input_series:
      - {series: 'coinslot_jobs_ended_total{status="failed"}', values: 0+1x30}
      - {series: 'coinslot_jobs_ended_total{status="completed"}', values: 0+9x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotJobsFailing", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotJobsFailing is quiet when one in 50 fails
    interval: 1m
    input_series:
      - {series: 'coinslot_jobs_ended_total{status="failed"}', values: 0+1x30}
      - {series: 'coinslot_jobs_ended_total{status="completed"}', values: 0+49x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotJobsFailing", alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: CoinslotJobBacklog fires when the backlog stays
    interval: 1m
    input_series:
      - {series: 'coinslot_jobs_queued', values: 1001x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotJobBacklog", alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotJobBacklog is quiet when a burst clears
    interval: 1m
    input_series:
      - {series: 'coinslot_jobs_queued', values: 0x5 5000x25}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotJobBacklog", alertstate="firing"})
        eval_time: 16m
        exp_samples: []
  - name: CoinslotStripeCircuitOpen fires when it stays open
    interval: 1m
    input_series:
      - {series: 'coinslot_stripe_circuit_open', values: 1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotStripeCircuitOpen", alertstate="firing"})
        eval_time: 6m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotStripeCircuitOpen is quiet when it closed again
    interval: 1m
    input_series:
      - {series: 'coinslot_stripe_circuit_open', values: 1x3 0 1x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotStripeCircuitOpen", alertstate="firing"})
        eval_time: 6m
        exp_samples: []
  - name: CoinslotReconciliationMissing fires when it never ran
    interval: 1m
    input_series:
      - {series: 'coinslot_payments_reconciled_at', values: 0x1600}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotReconciliationMissing", alertstate="firing"})
        eval_time: 26h
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotReconciliationMissing is quiet when it ran 20 hours ago
    interval: 1m
    input_series:
      - {series: 'coinslot_payments_reconciled_at', values: 21600x1600}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotReconciliationMissing", alertstate="firing"})
        eval_time: 26h
        exp_samples: []
  - name: CoinslotLedgerMismatch fires when an invariant is broken
    interval: 1m
    input_series:
      - {series: 'coinslot_ledger_faults', values: 0 1x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotLedgerMismatch", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotLedgerMismatch is quiet when all hold
    interval: 1m
    input_series:
      - {series: 'coinslot_ledger_faults', values: 0x6}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotLedgerMismatch", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
  - name: CoinslotInvalidTokens fires when gateway and services refuse 120 together
    interval: 1m
    input_series:
      - {series: 'envoy_http_jwt_authn_denied{job="coinslot",component="gateway"}', values: 0+6x30}
      - {series: 'coinslot_tokens_invalid_total{component="auth"}', values: 0+6x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotInvalidTokens", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotInvalidTokens is quiet when 60 are refused
    interval: 1m
    input_series:
      - {series: 'envoy_http_jwt_authn_denied{job="coinslot"}', values: 0+6x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotInvalidTokens", alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: CoinslotKeyRefreshFailing fires when refreshes keep failing
    interval: 1m
    input_series:
      - {series: 'coinslot_keys_refresh_failures_total', values: 0+1x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotKeyRefreshFailing", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotKeyRefreshFailing is quiet when one failed at start
    interval: 1m
    input_series:
      - {series: 'envoy_http_jwt_authn_jwks_fetch_failed{job="coinslot"}', values: 0 3x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotKeyRefreshFailing", alertstate="firing"})
        eval_time: 15m
        exp_samples: []
  - name: CoinslotBillingTickLate fires when ticks have stopped
    interval: 1m
    input_series:
      - {series: 'coinslot_sessions_unbilled_seconds', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotBillingTickLate", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotBillingTickLate is quiet when ticks are on time
    interval: 1m
    input_series:
      - {series: 'coinslot_sessions_unbilled_seconds', values: 5x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotBillingTickLate", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: CoinslotOutboxStuck fires when an event keeps ageing
    interval: 1m
    input_series:
      - {series: 'coinslot_outbox_oldest_seconds', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotOutboxStuck", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotOutboxStuck is quiet when NATS was away for 3 minutes
    interval: 1m
    input_series:
      - {series: 'coinslot_outbox_oldest_seconds', values: 0x6 0+60x3 0x9}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotOutboxStuck", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
  - name: CoinslotInboxStuck fires when an entry is parked
    interval: 1m
    input_series:
      - {series: 'coinslot_payments_parked', values: 1x30}
      - {series: 'coinslot_payments_oldest_failing_seconds', values: 0x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotInboxStuck", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotInboxStuck is quiet when an entry is being retried
    interval: 1m
    input_series:
      - {series: 'coinslot_payments_parked', values: 0x30}
      - {series: 'coinslot_payments_oldest_failing_seconds', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotInboxStuck", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
  - name: CoinslotPlayUnacknowledged fires when over two days are left
    interval: 1m
    input_series:
      - {series: 'coinslot_payments_play_unacknowledged_seconds', values: 21600+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotPlayUnacknowledged", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotPlayUnacknowledged is quiet when an outage is short
    interval: 1m
    input_series:
      - {series: 'coinslot_payments_play_unacknowledged_seconds', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotPlayUnacknowledged", alertstate="firing"})
        eval_time: 30m
        exp_samples: []
  - name: CoinslotDeadLetters fires when there is one
    interval: 1m
    input_series:
      - {series: 'coinslot_dead_letters', values: 0 1x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotDeadLetters", alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotDeadLetters is quiet when it was replayed
    interval: 1m
    input_series:
      - {series: 'coinslot_dead_letters', values: 1 0x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotDeadLetters", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
  - name: CoinslotGpuBackendFailing fires when half of the calls fail
    interval: 1m
    input_series:
      - {series: 'coinslot_gpu_failures_total', values: 0+5x30}
      - {series: 'coinslot_gpu_calls_total', values: 0+10x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotGpuBackendFailing", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotGpuBackendFailing is quiet when a tenth fail
    interval: 1m
    input_series:
      - {series: 'coinslot_gpu_failures_total', values: 0+1x30}
      - {series: 'coinslot_gpu_calls_total', values: 0+10x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotGpuBackendFailing", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
  - name: CoinslotGpuCloseGivenUp fires when one close is given up
    interval: 1m
    input_series:
      - {series: 'coinslot_gpu_closes_given_up_total', values: 0x5 1x25}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotGpuCloseGivenUp", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotGpuCloseGivenUp is quiet when none has been lately
    interval: 1m
    input_series:
      - {series: 'coinslot_gpu_closes_given_up_total', values: 3x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotGpuCloseGivenUp", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
  - name: CoinslotPublicUrlFailing fires when a probe that worked fails
    interval: 1m
    input_series:
      - {series: 'coinslot_sessions_public_outages_total', values: 0x5 1x25}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotPublicUrlFailing", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotPublicUrlFailing is quiet when none has lately
    interval: 1m
    input_series:
      - {series: 'coinslot_sessions_public_outages_total', values: 3x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotPublicUrlFailing", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
  - name: CoinslotLongQueueWait fires when someone waits on
    interval: 1m
    input_series:
      - {series: 'coinslot_sessions_longest_wait_seconds', values: 0+60x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotLongQueueWait", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotLongQueueWait is quiet when waits are short
    interval: 1m
    input_series:
      - {series: 'coinslot_sessions_longest_wait_seconds', values: 120x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotLongQueueWait", alertstate="firing"})
        eval_time: 12m
        exp_samples: []
  - name: CoinslotWebhooksFailing fires when a delivery waits on
    interval: 1m
    input_series:
      - {series: 'coinslot_webhooks_oldest_pending_seconds', values: 0+60x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotWebhooksFailing", alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotWebhooksFailing fires when a delivery was given up on
    interval: 1m
    input_series:
      - {series: 'coinslot_webhooks_failed', values: 1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotWebhooksFailing", alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotWebhooksFailing is quiet when retries soon succeed
    interval: 1m
    input_series:
      - {series: 'coinslot_webhooks_oldest_pending_seconds', values: 300x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotWebhooksFailing", alertstate="firing"})
        eval_time: 40m
        exp_samples: []
  - name: CoinslotBackendFailing fires when a small backend fails beside a busy one
    interval: 1m
    input_series:
      - {series: 'coinslot_proxy_calls_total{backend="photo", ending="failed"}', values: 0+5x30}
      - {series: 'coinslot_proxy_calls_total{backend="photo", ending="completed"}', values: 0+5x30}
      - {series: 'coinslot_proxy_calls_total{backend="chat", ending="completed"}', values: 0+900x30}
    promql_expr_test:
      - expr: count by (backend) (ALERTS{alertname="CoinslotBackendFailing", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{backend="photo"}', value: 1}]
  - name: CoinslotBackendFailing is quiet when users hang up
    interval: 1m
    input_series:
      - {series: 'coinslot_proxy_calls_total{backend="chat", ending="failed"}', values: 0+1x30}
      - {series: 'coinslot_proxy_calls_total{backend="chat", ending="hung_up"}', values: 0+50x30}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotBackendFailing", alertstate="firing"})
        eval_time: 12m
        exp_samples: []
  - name: CoinslotMailFailing fires when every mail is refused
    interval: 1m
    input_series:
      - {series: 'coinslot_mail_attempts_total{outcome="failed"}', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotMailFailing", alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotMailFailing is quiet when other mail goes out
    interval: 1m
    input_series:
      - {series: 'coinslot_mail_attempts_total{outcome="failed"}', values: 0+1x60}
      - {series: 'coinslot_mail_attempts_total{outcome="sent"}', values: 0+1x60}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotMailFailing", alertstate="firing"})
        eval_time: 40m
        exp_samples: []
  - name: CoinslotDatabaseFault fires when one replica stays on a read-only server
    interval: 1m
    input_series:
      - {series: 'coinslot_fault{fault="database",instance="a"}', values: 1x10}
      - {series: 'coinslot_fault{fault="database",instance="b"}', values: 0x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotDatabaseFault", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotDatabaseFault is quiet when a failover is quick
    interval: 1m
    input_series:
      - {series: 'coinslot_fault{fault="database",instance="a"}', values: 0x4 1 0x5}
      - {series: 'coinslot_fault{fault="nats",instance="a"}', values: 1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotDatabaseFault", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: CoinslotDatabaseSilent fires when one connection is dropped
    interval: 1m
    input_series:
      - {series: 'coinslot_database_silent_connections_total', values: 0x2 1x8}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotDatabaseSilent", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotDatabaseSilent is quiet when none has been dropped lately
    interval: 1m
    input_series:
      - {series: 'coinslot_database_silent_connections_total', values: 3x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotDatabaseSilent", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: CoinslotNatsFault fires when NATS keeps refusing
    interval: 1m
    input_series:
      - {series: 'coinslot_fault{fault="nats",instance="a"}', values: 1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotNatsFault", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotNatsFault is quiet when NATS restarts
    interval: 1m
    input_series:
      - {series: 'coinslot_fault{fault="nats",instance="a"}', values: 0x3 1 1 0x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotNatsFault", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: CoinslotFault fires when a service's own fault lasts
    interval: 1m
    input_series:
      - {series: 'coinslot_fault{fault="ticks",instance="a"}', values: 1x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotFault", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotFault is quiet when the fault has an alert of its own
    interval: 1m
    input_series:
      - {series: 'coinslot_fault{fault="database",instance="a"}', values: 1x10}
      - {series: 'coinslot_fault{fault="nats",instance="a"}', values: 1x10}
      - {series: 'coinslot_fault{fault="ticks",instance="a"}', values: 0x10}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotFault", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
  - name: CoinslotRowsLocked fires when a transaction stays open
    interval: 1m
    input_series:
      - {series: 'coinslot_locks_oldest_seconds', values: 0+60x5}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotRowsLocked", alertstate="firing"})
        eval_time: 3m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotRowsLocked is quiet when each transaction soon ends
    interval: 1m
    input_series:
      - {series: 'coinslot_locks_oldest_seconds', values: 0 10 0 20 0}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotRowsLocked", alertstate="firing"})
        eval_time: 3m
        exp_samples: []
  - name: CoinslotFlood fires when a flood goes on
    interval: 1m
    input_series:
      - {series: 'coinslot_calls_slowed_total', values: 0+3000x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotFlood", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: CoinslotFlood is quiet when an app sends one burst
    interval: 1m
    input_series:
      - {series: 'coinslot_calls_slowed_total', values: 0 0 250x20}
    promql_expr_test:
      - expr: count(ALERTS{alertname="CoinslotFlood", alertstate="firing"})
        eval_time: 7m
        exp_samples: []
