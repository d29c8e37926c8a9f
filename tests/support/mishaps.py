"""Failures that an operator must be told of."""

from datetime import timedelta


async def lose_writes(world):
    """Postgres's mark falls behind Redis's, as in a restore."""
    await world.runtime.keep_mark(max_age=timedelta(0))
    await world.pool.execute("UPDATE installation SET write_mark = 0")


async def refuse_top_up(topper):
    """Stripe refuses a top-up, as the seller's account is not activated. Returns the reason that was recorded."""
    topper.stripe.fail_next(1, 400, "/v1/invoices/*/pay", code="testmode_charges_only")
    await topper.spend(60)
    await topper.work()
    return await topper.world.pool.fetchval("SELECT refusal FROM top_ups")
