-- Credits are bigint millionths; money is bigint cents. Ids sort by byte, which is quick and the
-- same on every server. Rows name each other without foreign keys: each is written under its
-- account's lock in one transaction with what it names, and `creditd audit` checks the links.

CREATE TABLE installation (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    created_at timestamptz NOT NULL DEFAULT now(),
    livemode boolean,                                   -- set by the first process to start
    caught_up_to timestamptz,                           -- Stripe's events before this have been read
    catch_up_pass jsonb,                                -- how far an unfinished reading has come
    portal_configuration text,                          -- the billing portal's, in Stripe,
    portal_digest text                                  -- and a digest of the prices it offers
);
INSERT INTO installation DEFAULT VALUES;

-- The ledger ---------------------------------------------------------------------------------------

CREATE TABLE accounts (
    id text COLLATE "C" PRIMARY KEY,                    -- user:<id> or org:<number>
    balance bigint NOT NULL DEFAULT 0,                  -- includes what is held
    held bigint NOT NULL DEFAULT 0,
    deficit bigint NOT NULL DEFAULT 0,
    purchased bigint NOT NULL DEFAULT 0,
    entry_counts jsonb NOT NULL DEFAULT '{}',           -- by type
    last_entry uuid,
    due_at timestamptz,                                 -- nothing of this account's expires earlier
    CONSTRAINT held_within_balance CHECK (held BETWEEN 0 AND balance),
    CONSTRAINT deficit_is_paid_first CHECK (deficit = 0 OR (deficit > 0 AND balance = held))
) WITH (fillfactor = 70);
CREATE INDEX accounts_due ON accounts (due_at) WHERE due_at IS NOT NULL;

CREATE TABLE entries (
    account text COLLATE "C" NOT NULL,
    id uuid NOT NULL,                                   -- UUIDv7, rising within an account
    type text COLLATE "C" NOT NULL,
    amount bigint NOT NULL,
    balance_after bigint NOT NULL CHECK (balance_after >= 0),
    deficit_after bigint NOT NULL CHECK (deficit_after >= 0),
    description text NOT NULL,
    reference_type text,
    reference_id text COLLATE "C",
    event_id text,                                      -- the Stripe event that caused it, or
    key_id bigint,                                      -- the API key that did
    created_at timestamptz NOT NULL,
    PRIMARY KEY (account, id)
);
CREATE INDEX entries_by_type ON entries (account, type, id);
CREATE UNIQUE INDEX one_entry_per_purchase ON entries (reference_id) WHERE type = 'purchase';

CREATE FUNCTION refuse_to_change_entries() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'entries are append-only: post an adjustment instead';
END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON entries
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_to_change_entries();

-- Sums for the console's charts. Each server process has rows of its own, so writers never wait.
CREATE TABLE daily_totals (
    day date,
    type text,
    writer integer,
    amount numeric NOT NULL,
    PRIMARY KEY (day, type, writer)
);

CREATE TABLE grants (
    id uuid PRIMARY KEY,                                -- that of the entry that brought it
    account text COLLATE "C" NOT NULL,
    kind text NOT NULL,                                 -- the type of that entry
    source text COLLATE "C",                            -- the Checkout Session or invoice that paid
    amount bigint NOT NULL,
    remaining bigint NOT NULL,                          -- free to spend; holds keep their own portions
    lapsed bigint NOT NULL,                             -- expired unspent
    expires_at timestamptz,
    month bigint,                                       -- plans: the end of the month it was paid for,
    good_until bigint,                                  -- and of the month it can be spent in (Unix time)
    is_open boolean GENERATED ALWAYS AS (remaining > 0) STORED,  -- so that a spend touches no index
    CHECK (remaining >= 0 AND lapsed >= 0 AND remaining + lapsed <= amount)
) WITH (fillfactor = 90);
CREATE INDEX grants_in_spending_order ON grants (account, expires_at, id) WHERE is_open;
CREATE INDEX grants_by_source ON grants (source) WHERE source IS NOT NULL;

-- What a reversal or a downgrade took from where, so that it can be put back.
CREATE TABLE takings (
    id uuid PRIMARY KEY,
    account text COLLATE "C" NOT NULL,
    source text COLLATE "C" NOT NULL,
    is_reversal boolean NOT NULL,
    month bigint,
    grant_id uuid,                                      -- NULL: still owed, as deficit
    was_lapsed boolean NOT NULL,
    amount bigint NOT NULL CHECK (amount >= 0)
);
CREATE INDEX takings_by_source ON takings (source) WHERE amount > 0;
CREATE INDEX takings_owed ON takings (account) WHERE amount > 0 AND grant_id IS NULL;

CREATE TABLE holds (
    id uuid PRIMARY KEY,
    account text COLLATE "C" NOT NULL,
    amount bigint NOT NULL CHECK (amount > 0),
    status text NOT NULL CHECK (status IN ('active', 'captured', 'released', 'expired')),
    expires_at timestamptz NOT NULL,
    portions jsonb NOT NULL,                            -- [[grant id, amount], …] in spending order
    description text,
    reference_id text,
    entry_id uuid                                       -- of its capture
);
CREATE INDEX holds_active ON holds (account, expires_at) WHERE status = 'active';

CREATE TABLE idempotency_keys (
    id text COLLATE "C" PRIMARY KEY,                    -- a digest of account, operation and key
    request text NOT NULL,                              -- a digest of what was asked
    result text NOT NULL                                -- the id of the entry, hold or checkout
);

-- What Stripe has told us --------------------------------------------------------------------------

-- One row for each Checkout Session.
CREATE TABLE payments (
    session_id text COLLATE "C" PRIMARY KEY,
    number bigint GENERATED ALWAYS AS IDENTITY,
    account text COLLATE "C" NOT NULL,
    mode text NOT NULL CHECK (mode IN ('payment', 'subscription')),
    status text NOT NULL CHECK (status IN ('pending', 'completed', 'failed')),
    credits bigint NOT NULL,
    total_cents bigint NOT NULL,
    currency text NOT NULL,
    created_at timestamptz NOT NULL,
    completed_at timestamptz,
    reversed bigint NOT NULL CHECK (reversed BETWEEN 0 AND credits),  -- as posted to the ledger
    subscription text,
    url text,
    items jsonb NOT NULL,
    check_at timestamptz                                -- while pending: when to ask Stripe about it
);
CREATE INDEX payments_by_account ON payments (account, created_at, number);
CREATE INDEX payments_to_check ON payments (check_at) WHERE check_at IS NOT NULL;

-- One row for each paid invoice of a subscription.
CREATE TABLE invoices (
    id text COLLATE "C" PRIMARY KEY,
    account text COLLATE "C" NOT NULL,
    subscription text COLLATE "C" NOT NULL,
    total_cents bigint NOT NULL,
    currency text NOT NULL,
    paid_at timestamptz NOT NULL,
    lines jsonb NOT NULL,                               -- its plan lines, with their rates frozen
    has_trial boolean NOT NULL,
    posted jsonb NOT NULL,                              -- its share of each month, as in the ledger
    release_at timestamptz                              -- when its next month begins
);
CREATE INDEX invoices_by_account ON invoices (account);
CREATE INDEX invoices_by_subscription ON invoices (subscription);
CREATE INDEX invoices_to_release ON invoices (release_at) WHERE release_at IS NOT NULL;
CREATE UNIQUE INDEX one_trial_per_account ON invoices (account) WHERE has_trial;

-- Which Checkout Session or invoice a PaymentIntent paid. A purchase with an invoice has both.
CREATE TABLE payment_intents (
    id text COLLATE "C",
    paid_for text COLLATE "C",
    PRIMARY KEY (id, paid_for)
);
CREATE INDEX payment_intents_by_payment ON payment_intents (paid_for);

-- Refunds and disputes, also those whose payment is not known yet.
CREATE TABLE reversals (
    id text COLLATE "C" PRIMARY KEY,
    kind text NOT NULL CHECK (kind IN ('refund', 'dispute')),
    payment_intent text COLLATE "C" NOT NULL,
    amount_cents bigint NOT NULL CHECK (amount_cents >= 0),
    status text NOT NULL,
    created bigint NOT NULL,
    as_of bigint NOT NULL                               -- the second of the snapshot (Unix time)
);
CREATE INDEX reversals_by_payment_intent ON reversals (payment_intent);

CREATE TABLE subscriptions (
    id text COLLATE "C" PRIMARY KEY,
    account text COLLATE "C" NOT NULL,
    customer text,
    plan text NOT NULL,
    cycle text NOT NULL,
    created bigint NOT NULL,
    had_trial boolean NOT NULL,
    state jsonb NOT NULL,
    previous jsonb,                                     -- the state just before, if Stripe gave it
    as_of bigint NOT NULL,
    contested boolean NOT NULL                          -- it changed more than once in that second
);
CREATE INDEX subscriptions_by_account ON subscriptions (account);

CREATE TABLE customers (
    id text COLLATE "C" PRIMARY KEY,
    account text COLLATE "C" NOT NULL,
    deleted boolean NOT NULL DEFAULT false,
    linked_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX customers_by_account ON customers (account);

-- The inbox.
CREATE TABLE events (
    id text COLLATE "C" PRIMARY KEY,
    type text NOT NULL,
    status text NOT NULL CHECK (status IN ('applied', 'ignored', 'waiting', 'dead')),
    reason text NOT NULL,
    attempts integer NOT NULL,
    failures integer NOT NULL,                          -- attempts in a row that ended in an error
    object_id text,
    account text,
    received_at timestamptz NOT NULL,
    processed_at timestamptz NOT NULL,
    waiting_for text[],                                 -- ids whose arrival wakes it
    retry_at timestamptz,
    body bytea                                          -- zstd; NULL once pruned
) WITH (toast_tuple_target = 8160);
ALTER TABLE events ALTER body SET STORAGE EXTERNAL;     -- compressed already
CREATE INDEX events_by_status ON events (status, received_at, id);
CREATE INDEX events_to_prune ON events (received_at) WHERE body IS NOT NULL AND status IN ('applied', 'ignored');
CREATE INDEX events_to_retry ON events (retry_at) WHERE retry_at IS NOT NULL;
CREATE INDEX events_to_wake ON events USING gin (waiting_for) WITH (fastupdate = off) WHERE waiting_for IS NOT NULL;

-- Access -------------------------------------------------------------------------------------------

CREATE TABLE api_keys (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    digest bytea NOT NULL UNIQUE,
    role text NOT NULL CHECK (role IN ('user', 'service', 'admin')),
    user_id text,
    name text,
    hint text NOT NULL,                                 -- the key's first characters, to tell keys apart
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz,
    CHECK ((role = 'user') = (user_id IS NOT NULL))
);

CREATE TABLE members (
    org_id bigint,
    user_id text COLLATE "C",
    billing boolean NOT NULL,
    PRIMARY KEY (user_id, org_id)
);

CREATE TABLE console_sessions (
    digest bytea PRIMARY KEY,
    key_id bigint NOT NULL REFERENCES api_keys,
    expires_at timestamptz NOT NULL
);

-- Turns at work that calls Stripe, and so cannot happen under a transaction's lock.
CREATE TABLE leases (
    name text PRIMARY KEY,
    holder uuid NOT NULL,
    expires_at timestamptz NOT NULL
);
