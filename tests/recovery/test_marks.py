from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from shared.recovery.marks import Marks

THEN = datetime(2037, 1, 1, tzinfo=UTC)
NOW = THEN + timedelta(hours=3)
BACKUP = Marks(7, THEN)


def test_postgres_may_be_ahead_of_redis():
    assert BACKUP.compared_with(7, NOW) == BACKUP.compared_with(2, NOW) == BACKUP


def test_postgres_behind_redis_has_lost_writes():
    found = BACKUP.compared_with(9, NOW)
    assert (found.is_halted, found.lost_since, found.mark) == (True, THEN, 9)
    assert found.sequence_floor == NOW.timestamp() * 1000


def test_a_second_loss_before_recovering_keeps_the_earlier_time():
    later = replace(BACKUP.compared_with(9, NOW), mark=20, marked_at=NOW)
    assert later.compared_with(30, NOW + timedelta(hours=1)).lost_since == THEN


def test_an_empty_redis_halts_nothing_but_its_time_is_kept_for_a_week():
    found = replace(BACKUP.compared_with(None, NOW), mark=50, marked_at=NOW)
    assert not found.is_halted
    assert found.to_recover(NOW + timedelta(days=6)).lost_since == THEN
    assert found.to_recover(NOW + timedelta(days=8)).lost_since == NOW


def test_a_new_installation_has_lost_nothing():
    assert Marks(0, THEN).compared_with(None, NOW) == Marks(0, THEN)


def test_a_backup_from_just_after_a_recovery_is_a_new_loss():
    recovered = replace(BACKUP.compared_with(9, NOW), is_halted=False, recovered_at=NOW, marked_at=NOW)
    for in_redis in (99, None):
        loss = recovered.compared_with(in_redis, NOW + timedelta(hours=1)).to_recover(NOW + timedelta(hours=1))
        assert (loss.lost_since, loss.recovered_at) == (NOW, None)
