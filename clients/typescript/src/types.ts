/** What is sent and answered, with the API's own names. Money is in cents, and times are ISO 8601 in UTC. */

/** An exact decimal of at most 6 places. `toMillionths` gives it as a bigint, for arithmetic. */
export type Credits = string;
/** A number must be whole. Write a fraction as text: "0.5". */
export type Amount = string | number;
export type Id = string | number;

/** With both, the organisation's account is used on behalf of that member. */
export interface Account {
  user_id?: Id;
  org_id?: Id;
}

/** `amount`, or `meter` and `units`. */
export interface Cost {
  amount?: Amount;
  meter?: string;
  units?: Record<string, Amount>;
}

interface Labels {
  feature?: string;
  description?: string;
  reference_id?: string;
}

export interface Capture extends Cost {
  /** The work is done: take what is available, and owe the rest. */
  overdraw?: boolean;
}

export interface Spend extends Account, Capture, Labels {}

export interface BatchItem extends Spend {
  idempotency_key: string;
}

export interface Reserve extends Account, Cost, Labels {
  /** Seconds until it times out. Default: 900. */
  expires_in?: number;
}

export interface Undo extends Account {
  /** Default: all that is left of the spend. */
  amount?: Amount;
}

export interface BonusClaim extends Account {
  bonus: string;
}

/** UTC dates, as in "2027-01-31". Both are included. */
interface Span {
  from?: string;
  to?: string;
}

export interface HistoryQuery extends Span {
  type?: EntryType;
  reference_id?: string;
  /** The id of the last entry of the page before. */
  before?: string;
  limit?: number;
}

export interface UsageQuery extends Span {
  group_by?: "day" | "feature" | "member";
}

interface CheckoutOptions {
  successUrl?: string;
  cancelUrl?: string;
  email?: string;
}

export interface PackOrder extends CheckoutOptions {
  packId: string;
  quantity?: number;
}

export interface CreditsOrder extends CheckoutOptions {
  credits: Amount;
}

export interface PlanOrder extends CheckoutOptions {
  plan: string;
  billingCycle?: Cycle;
}

export interface TopUpChoices {
  pack_id: string;
  below: Amount;
  max_per_month: number;
  /** Also top up when a spend or hold is refused above `below`, if one pack would cover it. */
  when_short?: boolean;
  success_url?: string;
  cancel_url?: string;
  email?: string;
}

export interface Balance {
  user_id: string | null;
  org_id?: Id;
  credit_balance: Credits;
  credit_held: Credits;
  credit_available: Credits;
  credit_deficit: Credits;
  total_credits_purchased: Credits;
}

export type EntryType =
  | "purchase"
  | "subscription"
  | "bonus"
  | "adjustment"
  | "consumption"
  | "expiration"
  | "refund"
  | "refund_deficit"
  | "deficit_paydown";

/** `amount` is signed. A spend's cost is `owed` less `amount`. */
export interface Entry {
  id: string;
  type: EntryType;
  amount: Credits;
  owed: Credits;
  balance_before: Credits;
  balance_after: Credits;
  deficit_after: Credits;
  description: string;
  reference_id: string | null;
  reference_type: string | null;
  feature: string | null;
  member_id: string | null;
  units: Record<string, Amount> | null;
  undoes: string | null;
  created_at: string;
}

export interface History {
  transactions: Entry[];
  total: number;
  page: number;
  limit: number;
  has_more: boolean;
}

export interface UsageReport {
  total: Credits;
  rows: { key: string | null; amount: Credits; count: number }[];
}

export interface Verdict {
  allowed: boolean;
  amount: Credits;
  available: Credits;
}

export interface Hold {
  id: string;
  amount: Credits;
  status: "active" | "captured" | "released" | "expired";
  expires_at: string;
  description: string | null;
  reference_id: string | null;
  feature: string | null;
  member_id: string | null;
  entry_id: string | null;
}

export interface Problem {
  status: number;
  code: string;
  detail: string;
  available?: Credits;
  required?: Credits;
}

/** Each has one of `entry` and `error`. */
export interface BatchResults {
  results: { status: number; entry?: Entry; error?: Problem }[];
}

export interface Checkout {
  sessionId: string;
  url: string | null;
}

export interface CreditsCheckout {
  session_id: string;
  url: string | null;
}

export interface Payment {
  paymentId: number;
  sessionId: string;
  status: "pending" | "completed" | "failed";
  /** At most 15 digits, which a number keeps. */
  credits: number;
  amount: number;
  tax?: number;
  currency: string;
  items: {
    packId: string | null;
    name: string;
    quantity: number;
    credits: number;
    price: number;
    expiresDays?: number;
  }[];
  createdAt: string;
  completedAt: string | null;
}

export interface Verified {
  sessionId: string;
  credits: number;
}

export type Cycle = "monthly" | "yearly";

export interface CurrentSubscription {
  hasSubscription: boolean;
  subscription: {
    plan: string;
    status: "active" | "trialing" | "past_due" | "canceled";
    billingCycle: Cycle;
    currentPeriodStart: string | null;
    currentPeriodEnd: string | null;
    cancelAtPeriodEnd: boolean;
    stripeStatus: string;
    paused: boolean;
  } | null;
  /** `price` is in major units. */
  planDetails: { id: string; name: string; monthlyCredits: number; price: number; features: string[] } | null;
}

export interface TopUpRule {
  pack_id: string;
  below: Credits;
  max_per_month: number;
  used_this_month: number;
  status: "needs_card" | "active" | "paused";
  /** With `consent_ended`, Stripe's record no longer has the consent. Set the rule again to ask anew. */
  reason: string | null;
  url: string | null;
  /** An older server sends neither this nor `problem`. */
  when_short?: boolean;
  problem?: TopUpProblem | null;
  pending?: Pending[];
}

/** Why an active rule is charging nothing at present. At `url` the customer can pay with another card. */
export interface TopUpProblem {
  reason: string;
  url: string | null;
  next_try_at: string | null;
}

/**
 * What a worker has yet to do at Stripe. `top_up`: a charge had begun, and may still go through. `consent`: Stripe's
 * record of the consent is not up to date. `closing`: the account may still be billed.
 */
export type Pending = "top_up" | "consent" | "closing";

/** The call took effect in creditd, but not yet at Stripe. */
export interface Unfinished {
  pending: Pending[];
}
