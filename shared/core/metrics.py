"""Every Prometheus metric. Counters are per process; gauges are read afresh on each scrape."""

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

disable_created_metrics()  # type: ignore[no-untyped-call]

_SECONDS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120, 600)

WEBHOOKS = Counter("creditd_webhooks_total", "Webhook deliveries by result.", ["result"])
EVENTS = Counter("creditd_events_total", "Events processed, by outcome.", ["outcome"])
APPLY_SECONDS = Histogram("creditd_event_apply_seconds", "From receipt to applied.", buckets=_SECONDS)
STRIPE_CALLS = Counter("creditd_stripe_calls_total", "Calls to Stripe's API.", ["call", "result"])
NOTIFICATIONS = Counter("creditd_notifications_total", "Attempts to send a notification, by result.", ["result"])
TOP_UPS = Counter("creditd_top_ups_total", "Top-ups that have ended, by outcome.", ["outcome"])
LEDGER_BATCHES = Counter("creditd_ledger_batches_total", "Batches of commands, by why they took locks.", ["locked"])
REQUEST_SECONDS = Histogram(
    "creditd_request_seconds", "Time to answer a request.", ["method", "route", "status"], buckets=_SECONDS
)

BACKLOG_EVENTS = Gauge("creditd_backlog_events", "Events queued in Redis.")
BACKLOG_BYTES = Gauge("creditd_backlog_bytes", "Size of the events queued in Redis.")
BACKLOG_AGE_SECONDS = Gauge("creditd_backlog_oldest_seconds", "Age of the oldest queued event.")
UNSETTLED_EVENTS = Gauge("creditd_unsettled_events", "Events that are waiting or dead.", ["status"])
LATE_PAYMENTS = Gauge("creditd_late_payments", "Payments for closed accounts that have not been refunded.")
UNSENT_NOTIFICATIONS = Gauge("creditd_unsent_notifications", "Notifications that are pending or failed.", ["status"])
UNSENT_AGE_SECONDS = Gauge("creditd_notification_oldest_seconds", "Age of the oldest pending notification.")
STALLED_TOP_UPS = Gauge("creditd_stalled_top_ups", "Top-ups that keep being put off, as Stripe does not answer them.")
REFUSED_TOP_UPS = Gauge("creditd_refused_top_ups", "Top-ups that Stripe refuses for a reason of the seller's.")
OVERDUE_STRIPE_TASKS = Gauge("creditd_overdue_stripe_tasks", "Steps at Stripe that are not done after 15 minutes.")
LOST_WRITES = Gauge("creditd_lost_writes", "Whether Postgres has lost writes, and `creditd recover` has yet to run.")
STORE_READ_ONLY = Gauge("creditd_store_read_only", "Whether a store refuses this process's writes.", ["store"])
DEPENDENCY_UP = Gauge("creditd_dependency_up", "Whether this process reaches a store.", ["store"])
