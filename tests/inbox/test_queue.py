from datetime import UTC, datetime

from shared.inbox.delivery import Delivery
from shared.inbox.queue import decode_job

# A job as a released receiver writes it. Workers of every later release must read it.
RELEASED_JOB = bytes.fromhex(
    "85a174c0a166ac6170706c795f6576656e7473a1619181aa64656c697665726965739194a56576745f31ac696e"
    "766f6963652e70616964d6ff6955b900c40b28b52ffd20021100007b7da16b80a26574cf0000019b76daa800"
)


def test_a_job_queued_by_an_earlier_release_is_read():
    job = decode_job(RELEASED_JOB)
    [delivery] = job["a"][0].deliveries
    assert (job["f"], delivery.body) == ("apply_events", b"{}")
    assert delivery == Delivery("evt_1", "invoice.paid", datetime(2026, 1, 1, tzinfo=UTC), delivery.packed)
