/** Compiles only while the client's types fit those that openapi-typescript makes of the server's document. */

import type { Creditd } from "creditd-client";

import type { components, operations } from "../build/openapi.js";

type Content<T> = T extends { content: { "application/json": infer Json } } ? Json : void;
type Success<Op extends keyof operations> = operations[Op]["responses"][(200 | 201 | 204) &
  keyof operations[Op]["responses"]];
type Body<Op extends keyof operations> = operations[Op] extends {
  requestBody?: { content: { "application/json": infer Json } };
}
  ? Json
  : unknown;
type Query<Op extends keyof operations> = NonNullable<operations[Op]["parameters"]["query"]>;
type OrNothing<T> = [T] extends [never] ? unknown : unknown extends T ? unknown : T;

/** The server takes `org_id` for `orgId`, and a user's id in a URL is text whatever it was. */
type Taken<Op extends keyof operations> = Omit<
  OrNothing<Body<Op>> & OrNothing<Query<Op>>,
  "user_id" | "org_id" | "orgId"
>;
type Given<T> = Omit<T, "user_id" | "org_id">;

/** Every field of ours, optional ones included, is one of theirs, at any depth. */
type Known<Ours, Theirs> = Ours extends (infer Item)[]
  ? Known<Item, NonNullable<Theirs> extends (infer Other)[] ? Other : never>
  : Ours extends object
    ? string extends keyof Ours
      ? true
      : {
          [K in keyof Ours]-?: K extends keyof NonNullable<Theirs> ? Known<Ours[K], NonNullable<Theirs>[K]> : false;
        }[keyof Ours]
    : true;
type Fits<Sent, Received, Ours, Theirs> = [Sent] extends [Received]
  ? false extends Known<Ours, Theirs>
    ? false
    : true
  : false;

type Returned<Name extends keyof Creditd> = Awaited<ReturnType<Creditd[Name]>>;
type Answers<Name extends keyof Creditd, Op extends keyof operations> = Fits<
  Content<Success<Op>>,
  Returned<Name>,
  Returned<Name>,
  Content<Success<Op>>
>;
type Sends<Sent, Op extends keyof operations> = Fits<Given<Sent>, Taken<Op>, Given<Sent>, Taken<Op>>;

/** `N` is the place of the argument that is sent. */
type Calls<
  Name extends keyof Creditd,
  Op extends keyof operations,
  N extends number = 0,
  Sent = NonNullable<Parameters<Creditd[Name]>[N]>,
> = Answers<Name, Op> | Sends<Sent, Op>;

type Every<T extends Record<Exclude<keyof Creditd, "hold">, true>> = T;

export type Methods = Every<{
  balance: Calls<"balance", "balance">;
  history: Calls<"history", "history">;
  usage: Calls<"usage", "usage">;
  spend: Calls<"spend", "spend">;
  spendBatch: Calls<"spendBatch", "spend_batch", 0, { items: Parameters<Creditd["spendBatch"]>[0] }>;
  check: Calls<"check", "check">;
  undo: Calls<"undo", "undo", 1>;
  claimBonus: Calls<"claimBonus", "claim_bonus">;
  reserve: Calls<"reserve", "reserve">;
  capture: Calls<"capture", "capture", 1>;
  release: Answers<"release", "release">;
  extend: Calls<"extend", "extend", 1>;
  buyPack: Calls<"buyPack", "buy_packs">;
  buyCredits: Calls<"buyCredits", "buy_credits">;
  subscribe: Calls<"subscribe", "subscribe">;
  payment: Calls<"payment", "session_status", 1>;
  verifySession: Calls<"verifySession", "verify_session_with_key", 1>;
  subscription: Calls<"subscription", "current_subscription_with_key">;
  portal: Calls<"portal", "portal">;
  setTopUp: Calls<"setTopUp", "set_top_up">;
  topUp: Calls<"topUp", "read_top_up">;
  stopTopUp: Sends<Parameters<Creditd["stopTopUp"]>[0], "end_top_up">; // its answer is made of a header
  endTopUp: Sends<Parameters<Creditd["endTopUp"]>[0], "end_top_up">;
}>;

// The check itself can fail.
export const wrong: false[] = [
  false satisfies Answers<"balance", "spend">,
  false satisfies Sends<{ amont?: string }, "spend">,
  false satisfies Sends<{ overdraw?: string }, "spend">,
  false satisfies Sends<{ below: string }, "set_top_up">,
];

// Generated types need no more than the server does, and tell a 402 by its code.
export const spend: components["schemas"]["Spend"] = { user_id: "42", amount: "2.5" };
export function available(
  error: operations["spend"]["responses"][402]["content"]["application/problem+json"],
): [string, "insufficient_credits"] {
  return [error.available, error.code];
}
