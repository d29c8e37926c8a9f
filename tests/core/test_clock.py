import time
from datetime import UTC, datetime, timedelta

from shared.core.clock import Clock


def lead_s(clock):
    return round((clock.now() - datetime.now(UTC)).total_seconds())


def test_a_clock_follows_a_reading_and_keeps_its_offset():
    clock = Clock(100)
    clock.follow(datetime.now(UTC) - timedelta(seconds=300), time.monotonic())
    clock.advance(50)
    assert lead_s(clock) == -150


def test_a_reading_that_was_long_on_its_way_does_not_move_a_right_clock():
    clock = Clock()
    clock.follow(datetime.now(UTC) - timedelta(seconds=5), time.monotonic() - 7)
    assert lead_s(clock) == 0
