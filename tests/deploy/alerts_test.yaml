rule_files: [../../deploy/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'creditd_backlog_oldest_seconds{pod="a"}', values: 0 90 0 70 130 190 }
      - { series: 'creditd_unsettled_events{pod="a",status="waiting"}', values: 9x5 }
      - { series: 'creditd_dependency_up{pod="a",store="redis"}', values: 1x5 }
      - { series: 'creditd_dependency_up{pod="b",store="redis"}', values: 1 1 1 0 0 0 }
      - { series: 'creditd_store_read_only{pod="a",store="postgres"}', values: 0 1 0 1 1 1 }
      - { series: 'creditd_notification_oldest_seconds{pod="a"}', values: 890+60x9 }
    alert_rule_test:
      - { eval_time: 5m, alertname: CreditdNotificationsDelayed, exp_alerts: [] }
      - eval_time: 6m
        alertname: CreditdNotificationsDelayed
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: Your backend is not taking notifications. Run `creditd doctor`. }
      - { eval_time: 2m, alertname: CreditdStoreReadOnly, exp_alerts: [] }
      - eval_time: 5m
        alertname: CreditdStoreReadOnly
        exp_alerts:
          - exp_labels: { severity: page, store: postgres }
            exp_annotations: { summary: A process finds postgres read-only. Run `creditd doctor`. }
      - { eval_time: 3m, alertname: CreditdEventsDelayed, exp_alerts: [] }
      - { eval_time: 5m, alertname: CreditdDeadEvents, exp_alerts: [] }
      - eval_time: 5m
        alertname: CreditdEventsDelayed
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: Buyers are waiting for their credits. Check the workers and Postgres. }
      - eval_time: 5m
        alertname: CreditdStoreUnreachable
        exp_alerts:
          - exp_labels: { severity: page, store: redis }
            exp_annotations: { summary: A process cannot reach redis. }
  - interval: 1m
    input_series:
      - { series: 'creditd_lost_writes{pod="api"}', values: 0 1 1 0 }
      - { series: 'creditd_lost_writes{pod="receiver"}', values: 0x3 }
      - { series: 'creditd_refused_top_ups{pod="api"}', values: 1 0 2x5 0 }
      - { series: 'creditd_overdue_stripe_tasks{pod="api"}', values: 0 0 3 0 }
    alert_rule_test:
      - { eval_time: 0m, alertname: CreditdLostWrites, exp_alerts: [] }
      - eval_time: 1m
        alertname: CreditdLostWrites
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: "Postgres has lost writes, and no top-up is charged. Run `creditd recover`." }
      - { eval_time: 3m, alertname: CreditdLostWrites, exp_alerts: [] }
      - { eval_time: 6m, alertname: CreditdTopUpsRefused, exp_alerts: [] }
      - eval_time: 7m
        alertname: CreditdTopUpsRefused
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: Stripe refuses top-ups for a reason that only you can mend. `creditd doctor` names it. }
      - { eval_time: 8m, alertname: CreditdTopUpsRefused, exp_alerts: [] }
      - { eval_time: 1m, alertname: CreditdStripeTasksOverdue, exp_alerts: [] }
      - eval_time: 2m
        alertname: CreditdStripeTasksOverdue
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations: { summary: A closing or a change of consent has not reached Stripe. Run `creditd doctor`. }
      - { eval_time: 3m, alertname: CreditdStripeTasksOverdue, exp_alerts: [] }
