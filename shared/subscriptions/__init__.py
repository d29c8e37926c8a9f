"""Subscriptions: their state, and how a paid invoice's lines become credits.

In the order in which a line passes through:

    lines     fixes its rate, and says whether it is a trial
    periods   cuts it into months
    months    adds up what each invoice brings to each month
    balance   says how much of each refund counts
    refunds   takes that out of months
    steps     compares the result with what was posted; `owners` says to which account
    posting   posts the difference; `expiry` says until when
    worth     says what the credits are worth in money

None of these does I/O. `store` and `billing` store and load the facts. What a month is worth depends on the
set of those facts, and not on their order; a line's rate and a month's account are fixed when they are first needed.

Examples use Starter, at $10 for 1,000 credits a month, and Pro, at $30 for 3,000 or $360 a year.
"""
