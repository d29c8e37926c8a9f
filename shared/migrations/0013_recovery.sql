-- Noticing that Postgres has lost writes. Redis keeps a copy of `write_mark`, and outlives a restore.
ALTER TABLE installation
    ADD write_mark bigint,                              -- rises about once a second
    ADD marked_at timestamptz,
    ADD lost_since timestamptz,                         -- the time of the last mark before the latest loss, or suspected loss
    ADD noticed_at timestamptz,
    ADD is_halted boolean,                              -- the loss is certain, and no card is charged until `recover`
    ADD recovered_at timestamptz,
    ADD sequence_floor bigint;                          -- every account's next notification has a higher sequence

ALTER TABLE top_up_rules ADD when_short boolean;

ALTER TABLE top_ups
    ADD short_of bigint,                                -- the cost of a spend or hold that was refused,
    ADD short_at timestamptz,                           -- and when
    ADD is_stopping boolean,                            -- its consent has ended, and its invoice is still to be voided
    ADD decline text,                                   -- the card's last decline, as its customer may see it
    ADD url text,                                       -- where the customer can pay it
    ADD refusal text;                                   -- Stripe's last error, if only the seller can mend it
CREATE INDEX top_ups_stopping ON top_ups ((consent ->> 'user_id')) WHERE due_at IS NOT NULL AND is_stopping;

-- What must still be done at Stripe. A row is written before the first try, and removed when it is done.
CREATE TABLE stripe_tasks (
    account text COLLATE "C" NOT NULL,
    kind text NOT NULL,
    subject text NOT NULL,                              -- tells apart several of one kind
    data jsonb,
    version uuid NOT NULL DEFAULT gen_random_uuid(),    -- changes whenever it is recorded again
    created_at timestamptz NOT NULL,
    due_at timestamptz NOT NULL,
    failures integer NOT NULL DEFAULT 0,
    error text,
    PRIMARY KEY (account, kind, subject)
);
CREATE INDEX stripe_tasks_due ON stripe_tasks (due_at);
