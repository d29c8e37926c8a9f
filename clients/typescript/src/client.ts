import { CreditdError, InvalidRequest } from "./errors.js";
import { Transport, type CallOptions, type KeyedOptions, type Options } from "./transport.js";
import type * as api from "./types.js";
import { OpenWork, type Work } from "./work.js";

const CREDITS = "/api/v1/credits";
const PLANS = "/api/v1/subscriptions";

type For<T> = api.Account & T;

/** Takes a service key, so it belongs in a backend and never in a browser. */
export class Creditd {
  readonly #transport: Transport;

  constructor(url: string, apiKey: string, options: Options = {}) {
    this.#transport = new Transport(url, apiKey, options);
  }

  // Reading

  balance(query: api.Account, options?: CallOptions): Promise<api.Balance> {
    return this.#get(`${CREDITS}/balance`, query, options);
  }

  /** Entries, newest first. */
  history(query: For<api.HistoryQuery>, options?: CallOptions): Promise<api.History> {
    return this.#get(`${CREDITS}/history`, query, options);
  }

  usage(query: For<api.UsageQuery>, options?: CallOptions): Promise<api.UsageReport> {
    return this.#get(`${CREDITS}/usage`, query, options);
  }

  // Spending

  spend(spend: api.Spend, options?: KeyedOptions): Promise<api.Entry> {
    return this.#post(`${CREDITS}/spend`, spend, keyed(options));
  }

  /** Up to 1,000 spends. Each has its own result, and one that is refused throws nothing. */
  spendBatch(items: api.BatchItem[], options?: CallOptions): Promise<api.BatchResults> {
    return this.#post(`${CREDITS}/spend/batch`, { items }, options);
  }

  /** What a spend would cost, and whether it would be allowed now. */
  check(spend: api.Spend, options?: CallOptions): Promise<api.Verdict> {
    return this.#post(`${CREDITS}/check`, spend, options);
  }

  undo(entryId: string, undo: api.Undo, options?: KeyedOptions): Promise<api.Entry> {
    return this.#post(`${CREDITS}/spends/${part(entryId)}/undo`, undo, keyed(options));
  }

  claimBonus(claim: api.BonusClaim, options?: KeyedOptions): Promise<api.Entry> {
    return this.#post(`${CREDITS}/bonuses`, claim, keyed(options));
  }

  // Holds

  /** Runs a block that always ends in a capture or a release, and returns what the block does. See `Work`. */
  async hold<T>(terms: api.Reserve, block: (work: Work) => T | Promise<T>, options: { key?: string } = {}): Promise<T> {
    const { key } = keyed(options);
    const work = new OpenWork(await this.reserve(terms, { key }));
    const end = (hasFailed: boolean) =>
      this.#end(work, hasFailed).catch((error: unknown) => {
        throw error instanceof CreditdError ? Object.assign(error, { key, holdId: work.hold.id }) : error;
      });
    let result: T;
    try {
      result = await block(work);
    } catch (error) {
      // The block's own error matters more, so it carries the other.
      await end(true).catch((holdError: unknown) => Reflect.set(Object(error) as object, "holdError", holdError));
      throw error;
    }
    await end(false);
    return result;
  }

  /** For work that outlasts a block. End it with `capture` or `release`. */
  reserve(terms: api.Reserve, options?: KeyedOptions): Promise<api.Hold> {
    return this.#post(`${CREDITS}/holds`, terms, keyed(options));
  }

  /** By default, the whole hold. */
  capture(holdId: string, cost: api.Capture = {}, options?: CallOptions): Promise<api.Entry> {
    return this.#post(`${CREDITS}/holds/${part(holdId)}/capture`, cost, options);
  }

  release(holdId: string, options?: CallOptions): Promise<api.Hold> {
    return this.#post(`${CREDITS}/holds/${part(holdId)}/release`, {}, options);
  }

  extend(holdId: string, terms: { expires_in: number }, options?: CallOptions): Promise<api.Hold> {
    return this.#post(`${CREDITS}/holds/${part(holdId)}/extend`, terms, options);
  }

  // Buying

  /** Opens a checkout. Send the buyer to its `url`. */
  buyPack(order: For<api.PackOrder>, options?: KeyedOptions): Promise<api.Checkout> {
    return this.#sendFor("POST", "/api/payments/checkout", order, keyed(options));
  }

  buyCredits(order: For<api.CreditsOrder>, options?: KeyedOptions): Promise<api.CreditsCheckout> {
    return this.#sendFor("POST", `${CREDITS}/checkout-session`, order, keyed(options));
  }

  subscribe(order: For<api.PlanOrder>, options?: KeyedOptions): Promise<api.Checkout> {
    return this.#sendFor("POST", `${PLANS}/checkout`, order, keyed(options));
  }

  /** Waits up to `wait` seconds, and at most 30, while it is pending. With `user_id`, it must be that user's. */
  payment(
    sessionId: string,
    query: { user_id?: api.Id; wait?: number } = {},
    options?: CallOptions,
  ): Promise<api.Payment> {
    return this.#transport.send("GET", `/api/payments/session/${part(sessionId)}`, {
      ...options,
      query,
      waitS: query.wait,
    });
  }

  /** Makes sure that a paid checkout is granted, asking Stripe if its webhook has not come. */
  verifySession(sessionId: string, query: { user_id?: api.Id } = {}, options?: CallOptions): Promise<api.Verified> {
    return this.#get(`${CREDITS}/verify-session/${part(sessionId)}/api`, query, options);
  }

  subscription(query: api.Account, options?: CallOptions): Promise<api.CurrentSubscription> {
    return this.#get(`${PLANS}/current/api`, query, options);
  }

  portal(request: For<{ returnUrl?: string }>, options?: CallOptions): Promise<{ url: string }> {
    return this.#sendFor("POST", `${PLANS}/portal`, request, options);
  }

  // Automatic top-up

  setTopUp(choices: For<api.TopUpChoices>, options?: CallOptions): Promise<api.TopUpRule> {
    const { when_short, ...terms } = choices; // an older server refuses that field
    return this.#sendFor("PUT", `${CREDITS}/top-up`, when_short ? choices : terms, options);
  }

  topUp(query: api.Account, options?: CallOptions): Promise<api.TopUpRule> {
    return this.#get(`${CREDITS}/top-up`, query, options);
  }

  /** Delete the rule. Undefined once all is done at Stripe too. The call may be repeated until then. */
  stopTopUp(account: api.Account, options?: CallOptions): Promise<api.Unfinished | undefined> {
    return this.#sendFor("DELETE", `${CREDITS}/top-up`, account, options);
  }

  /** As `stopTopUp`, but it does not say whether a charge is still under way. */
  async endTopUp(account: api.Account, options?: CallOptions): Promise<void> {
    await this.stopTopUp(account, options);
  }

  async #end(work: OpenWork, hasFailed: boolean): Promise<void> {
    const capture = work.capture(hasFailed);
    if (!capture) return void (await this.release(work.hold.id));
    try {
      work.entry = await this.capture(work.hold.id, capture);
    } catch (error) {
      if (error instanceof InvalidRequest) await this.release(work.hold.id);
      throw error;
    }
  }

  #get<T>(path: string, query: object, options?: CallOptions): Promise<T> {
    return this.#transport.send("GET", path, { ...options, query });
  }

  #post<T>(path: string, body: object, options?: KeyedOptions): Promise<T> {
    return this.#transport.send("POST", path, { ...options, body });
  }

  /** For the routes that take the account in their query. */
  #sendFor<T>(
    method: string,
    path: string,
    { user_id, org_id, ...body }: api.Account,
    options?: KeyedOptions,
  ): Promise<T> {
    return this.#transport.send(method, path, { ...options, query: { user_id, org_id }, body });
  }
}

function keyed(options: KeyedOptions = {}): KeyedOptions {
  return { ...options, key: options.key ?? crypto.randomUUID() };
}

/** Of a path. A URL would take `..` for a step back, however it is escaped. */
function part(id: string): string {
  return encodeURIComponent(id).replaceAll(".", "%252E");
}
