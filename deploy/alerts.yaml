# Prometheus alert rules. Every process reports the shared gauges, hence `max`.
groups:
  - name: creditd
    rules:
      - alert: CreditdEventsDelayed
        expr: max(creditd_backlog_oldest_seconds) > 60
        for: 2m
        labels: { severity: page }
        annotations:
          summary: Buyers are waiting for their credits. Check the workers and Postgres.

      - alert: CreditdDeadEvents
        expr: max(creditd_unsettled_events{status="dead"}) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: Events need an operator. See `creditd events list --status dead`.

      - alert: CreditdPaidAfterClosing
        expr: max(creditd_late_payments) > 0
        labels: { severity: ticket }
        annotations:
          summary: A closed account was paid for. The console's first page lists it.

      - alert: CreditdStoreUnreachable
        expr: min by (store) (creditd_dependency_up) == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: A process cannot reach {{ $labels.store }}.

      - alert: CreditdStoreReadOnly
        expr: max by (store) (creditd_store_read_only) == 1
        for: 1m
        labels: { severity: page }
        annotations:
          summary: A process finds {{ $labels.store }} read-only. Run `creditd doctor`.

      - alert: CreditdAbsent
        expr: absent(creditd_dependency_up)
        for: 2m
        labels: { severity: page }
        annotations:
          summary: No creditd process is being scraped.

      - alert: CreditdWebhooksRefused
        expr: sum by (result) (rate(creditd_webhooks_total{result!="queued"}[10m])) > 0
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: Webhooks keep being refused ({{ $labels.result }}). Check the secret, the clock and Redis.

      - alert: CreditdBacklogNearItsBound
        expr: max(creditd_backlog_bytes) > 0.75 * 512 * 1024 * 1024 # of CREDITD_MAX_BACKLOG_MB
        labels: { severity: page }
        annotations:
          summary: The receiver will soon answer 503. Add workers.

      - alert: CreditdStripeFailing
        expr: sum(rate(creditd_stripe_calls_total{result="error"}[10m])) / sum(rate(creditd_stripe_calls_total[10m])) > 0.25
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: Calls to Stripe keep failing. Run `creditd doctor`.

      - alert: CreditdApiErrors
        expr: sum(rate(creditd_request_seconds_count{status=~"5.."}[5m])) / sum(rate(creditd_request_seconds_count[5m])) > 0.05
        for: 5m
        labels: { severity: page }
        annotations:
          summary: More than 5% of requests fail.

      - alert: CreditdNotificationsDelayed
        expr: max(creditd_notification_oldest_seconds) > 900
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: Your backend is not taking notifications. Run `creditd doctor`.

      - alert: CreditdNotificationsFailed
        expr: max(creditd_unsent_notifications{status="failed"}) > 0
        labels: { severity: ticket }
        annotations:
          summary: Notifications were given up. Run `creditd notifications replay --failed`.

      - alert: CreditdTopUpsStalled
        expr: max(creditd_stalled_top_ups) > 0
        labels: { severity: ticket }
        annotations:
          summary: Stripe keeps failing the calls for top-ups. Run `creditd doctor`.

      - alert: CreditdTopUpsRefused
        expr: max(creditd_refused_top_ups) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: Stripe refuses top-ups for a reason that only you can mend. `creditd doctor` names it.

      - alert: CreditdStripeTasksOverdue
        expr: max(creditd_overdue_stripe_tasks) > 0
        labels: { severity: ticket }
        annotations:
          summary: A closing or a change of consent has not reached Stripe. Run `creditd doctor`.

      - alert: CreditdLostWrites
        expr: max(creditd_lost_writes) == 1
        labels: { severity: page }
        annotations:
          summary: Postgres has lost writes, and no top-up is charged. Run `creditd recover`.
