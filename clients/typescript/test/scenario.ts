/** What a backend does, against a real server. It uses nothing of Node's, so that it runs in an edge runtime too. */

import * as client from "creditd-client";

export interface Setting {
  /** Through a proxy that drops most connections. */
  url: string;
  apiKey: string;
  /** They have 100 credits. */
  user_id: string;
  secret: string;
  deliveries: { headers: Record<string, string>; body: string }[];
}

function same(got: unknown, wanted: unknown): void {
  if (JSON.stringify(got) !== JSON.stringify(wanted))
    throw new Error(`${JSON.stringify(got)} is not ${JSON.stringify(wanted)}`);
}

async function thrown<E>(Kind: new (...parts: never[]) => E, call: Promise<unknown>): Promise<E> {
  const outcome = await call.catch((error: unknown) => error);
  if (!(outcome instanceof Kind)) throw new Error(`${String(outcome)} is no ${Kind.name}`);
  return outcome;
}

async function spending(creditd: client.Creditd, user_id: string): Promise<void> {
  const spent = await creditd.spend({ user_id, amount: "0.1" });
  await creditd.spend({ user_id, amount: "0.2" }, { key: "naïve ✓" });
  const { results } = await creditd.spendBatch([
    { user_id, amount: "0.2", idempotency_key: "naïve ✓" },
    { user_id, amount: 1000, idempotency_key: "too much" },
  ]);
  same([results[0]?.entry?.balance_after, results[1]?.error?.available], ["99.7", "99.7"]);
  same((await creditd.undo(spent.id, { user_id })).balance_after, "99.8");
  same(await creditd.check({ user_id, meter: "video", units: { seconds: "2.5" } }), {
    allowed: true,
    amount: "0.25",
    available: "99.8",
  });
  same((await creditd.usage({ user_id, group_by: "feature" })).total, "0.2");
  same((await creditd.history({ user_id, type: "consumption", limit: 1 })).total, 3);
  same((await creditd.claimBonus({ org_id: "9007199254740993", bonus: "signup" })).amount, "50");
  same((await creditd.balance({ org_id: "9007199254740993" })).org_id, "9007199254740993");
}

async function failing(creditd: client.Creditd, { url, apiKey, user_id }: Setting): Promise<void> {
  const short = await thrown(client.InsufficientCredits, creditd.spend({ user_id, amount: 100 }));
  same([short.status, short.code, short.available, short.required], [402, "insufficient_credits", "99.8", "100"]);
  same(
    (await thrown(client.InvalidRequest, creditd.spend({ user_id, meter: "none", units: {} }))).code,
    "unknown_meter",
  );
  await thrown(client.Conflict, creditd.spend({ user_id, amount: 1 }, { key: "naïve ✓" }));
  await thrown(client.NotFound, creditd.topUp({ user_id }));
  await thrown(client.InvalidRequest, creditd.release(".."));
  await thrown(client.NotAllowed, new client.Creditd(url, "cdk_wrong").balance({ user_id }));
  for (const amount of [0.1 + 0.2, NaN, 2 ** 53]) await thrown(TypeError, creditd.spend({ user_id, amount }));
  await thrown(TypeError, creditd.balance({ user_id: "", org_id: 7 }));
  const stop = new AbortController();
  stop.abort(new RangeError());
  await thrown(RangeError, creditd.spend({ user_id, amount: 1 }, { signal: stop.signal }));

  const lost = await thrown(
    client.Unavailable,
    new client.Creditd(url, apiKey, { retries: 0 }).spend({ user_id, amount: "0.8" }),
  );
  same((await creditd.spend({ user_id, amount: "0.8" }, { key: lost.key })).balance_after, "99");
}

async function holding(creditd: client.Creditd, user_id: string): Promise<void> {
  const terms = { user_id, meter: "video", units: { seconds: 50 } };
  const cost = async (block: (work: client.Work) => void) => {
    const before = client.toMillionths((await creditd.balance({ user_id })).credit_available);
    const ended = await creditd.hold(terms, block).then(
      () => "well",
      (error: Error) => error.name,
    );
    const after = await creditd.balance({ user_id });
    return [ended, client.fromMillionths(before - client.toMillionths(after.credit_available)), after.credit_held];
  };
  const fail = () => {
    throw new RangeError();
  };
  same(await cost(() => {}), ["well", "5", "0"]);
  same(await cost((work) => work.charge({ units: { seconds: 75 } })), ["well", "7.5", "0"]);
  same(await cost((work) => work.cancel()), ["well", "0", "0"]);
  same(await cost(fail), ["RangeError", "0", "0"]);
  same(await cost((work) => [work.charge({ amount: "0.5" }), fail()]), ["RangeError", "0.5", "0"]);
  same(await cost((work) => work.charge({ amount: NaN })), ["TypeError", "0", "0"]);
  same(await cost((work) => work.charge({ units: { frames: 1 } })), ["InvalidRequest", "0", "0"]);
  same(await cost((work) => work.charge({ amount: undefined })), ["TypeError", "0", "0"]);
  same(await cost((work) => work.charge({ amount: String(0.1 + 0.2) })), ["TypeError", "0", "0"]);
  const done = await creditd.hold(terms, (work) => work, { key: "job" });
  same(done.entry?.balance_after, "81");
  same((await thrown(client.Conflict, creditd.hold(terms, fail, { key: "job" }))).code, "hold_captured");
  const { id } = await creditd.reserve(terms);
  await creditd.extend(id, { expires_in: 60 });
  same((await creditd.capture(id, { amount: 1 })).balance_after, "80");
}

async function doubting({ url, apiKey, user_id }: Setting): Promise<void> {
  let statuses: number[] = [];
  const answer = (status: number) =>
    new Response("", { status, headers: status === 429 ? { "Retry-After": "60" } : {} });
  const creditd = new client.Creditd(url, apiKey, {
    fetch: (...request) => (statuses.length ? Promise.resolve(answer(statuses.shift()!)) : fetch(...request)),
  });
  const block = () => void (statuses = [504, 429]);
  const lost = await thrown(client.Unavailable, creditd.hold({ user_id, amount: 1 }, block, { key: "in doubt" }));
  same([lost.key, (await creditd.release(lost.holdId!)).status], ["in doubt", "released"]);
  const failing = (work: client.Work) => {
    work.charge({ amount: 1 });
    block();
    throw new RangeError();
  };
  const own = await thrown(RangeError, creditd.hold({ user_id, amount: 1 }, failing));
  const { holdError } = own as RangeError & { holdError: client.Unavailable };
  same((await creditd.release(holdError.holdId!)).status, "released");
}

async function buying(creditd: client.Creditd, user_id: string): Promise<void> {
  const { sessionId, url } = await creditd.buyPack({ user_id, packId: "micro", quantity: 2 });
  same((await creditd.payment(sessionId, { user_id })).status, "pending");
  await fetch(url!, { method: "POST", redirect: "manual" });
  same((await creditd.verifySession(sessionId)).credits, 200);
  await creditd.buyCredits({ user_id, credits: 5 });
  await creditd.subscribe({ user_id, plan: "basic", billingCycle: "yearly" });
  same((await creditd.subscription({ user_id })).hasSubscription, false);
  same((await creditd.portal({ user_id })).url.includes("/portal/"), true);
  await creditd.setTopUp({ user_id, pack_id: "micro", below: "2.5", max_per_month: 3, when_short: true });
  const rule = await creditd.topUp({ user_id });
  same([rule.below, rule.when_short, rule.problem, rule.pending ?? []], ["2.5", true, null, []]);
  await creditd.endTopUp({ user_id });
  same((await creditd.stopTopUp({ user_id })) === undefined, true);
}

async function waitingForStripe({ url, apiKey, user_id }: Setting): Promise<void> {
  const sent: unknown[] = [];
  const creditd = new client.Creditd(url, apiKey, {
    fetch: (_url, request) => {
      sent.push(JSON.parse(request?.body as string));
      const pending = { status: 202, headers: { "Creditd-Pending": "consent, top_up" } };
      return Promise.resolve(request?.method === "DELETE" ? new Response("null", pending) : new Response("{}"));
    },
  });
  const terms = { pack_id: "micro", below: 5, max_per_month: 1 };
  await creditd.setTopUp({ user_id, ...terms, when_short: false });
  same(sent, [terms]);
  same(await creditd.stopTopUp({ user_id }), { pending: ["consent", "top_up"] });
}

async function hearing({ secret, deliveries }: Setting): Promise<void> {
  const { headers, body } = deliveries[0]!;
  const heard = await client.verifyNotification(
    new TextEncoder().encode(body),
    new Headers(headers),
    `whsec_b2xk, ${secret}`,
  );
  same(
    [heard.id, heard.type === "credits.granted" && heard.data.entry.description],
    [headers["webhook-id"], "Wëlcome ✓"],
  );
  same(await client.verifyNotification(body, headers, secret), heard);
  const refused = (...parts: Parameters<typeof client.verifyNotification>) =>
    thrown(client.InvalidNotification, client.verifyNotification(...parts));
  await refused(body.replace("100", "900"), headers, secret);
  await refused(body, headers, "whsec_b2xk");
  await refused(body, {}, secret);
  await refused(body, { ...headers, "webhook-signature": "v1,!! v2,x" }, secret);
  await refused(deliveries[1]!.body, deliveries[1]!.headers, secret); // well signed, but long ago
}

/** Leaves the user with 280 credits. */
export async function run(setting: Setting): Promise<void> {
  const creditd = new client.Creditd(setting.url, setting.apiKey);
  same([client.compareCredits("9", "10"), client.fromMillionths(client.toMillionths("-0.05"))], [-1, "-0.05"]);
  await spending(creditd, setting.user_id);
  await failing(creditd, setting);
  await holding(creditd, setting.user_id);
  await doubting(setting);
  await buying(creditd, setting.user_id);
  await waitingForStripe(setting);
  await hearing(setting);
}
