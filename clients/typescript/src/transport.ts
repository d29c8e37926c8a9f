/** Sending one call, and sending it again. Every call reads, has a key, or comes to the same when it is repeated. */

import { exact, readJson, writeJson } from "./credits.js";
import * as errors from "./errors.js";
import type { Problem } from "./types.js";

export interface Options {
  /** How many more times a call is sent after no answer, a 408, a 429 or a 5xx. Default: 4. */
  retries?: number;
  /** For each try. Default: 30. */
  timeoutS?: number;
  fetch?: typeof fetch;
}

export interface CallOptions {
  signal?: AbortSignal;
}

export interface KeyedOptions extends CallOptions {
  /** Give your job's id, so that even a repeat after a crash counts once. By default each call has a new one. */
  key?: string;
}

interface Call {
  query?: object;
  body?: object;
  key?: string | undefined;
  signal?: AbortSignal | undefined;
  /** Seconds that the server may take on top of the usual. */
  waitS?: number | undefined;
}

const FIRST_PAUSE_S = 0.25;
const LONGEST_PAUSE_S = 10;

const BY_STATUS: Record<number, typeof errors.CreditdError> = {
  400: errors.InvalidRequest,
  401: errors.NotAllowed,
  402: errors.InsufficientCredits,
  403: errors.NotAllowed,
  404: errors.NotFound,
  408: errors.Unavailable,
  409: errors.Conflict,
  413: errors.InvalidRequest,
  429: errors.RateLimited,
};

export class Transport {
  readonly #url: string;
  readonly #authorization: string;
  readonly #options: Options;

  constructor(url: string, apiKey: string, options: Options) {
    // As a header, a wrong one would end up in an error's text.
    if (!/^[!-~]+$/.test(apiKey?.trim() ?? "")) throw new TypeError("That is not an API key.");
    this.#url = new URL(url).href.replace(/\/$/, "");
    this.#authorization = `Bearer ${apiKey.trim()}`;
    this.#options = options;
  }

  async send<T>(method: string, path: string, call: Call): Promise<T> {
    const headers: Record<string, string> = { Authorization: this.#authorization, "Content-Type": "application/json" };
    if (call.key !== undefined) headers["Idempotency-Key"] = asHeader(call.key);
    const url = this.#url + path + asQuery(call.query ?? {});
    const request = { method, headers, body: call.body ? writeJson(call.body) : null, redirect: "manual" as const };
    let unclear: errors.Unavailable | undefined;
    for (let tries = 1; ; tries++) {
      call.signal?.throwIfAborted();
      const answer = await this.#try(url, request, call);
      if (!(answer instanceof errors.CreditdError)) return answer as T;
      call.signal?.throwIfAborted();
      const askedS = answer.retryAfterS ?? 0;
      const mayPass = answer instanceof errors.Unavailable || answer instanceof errors.RateLimited;
      if (!mayPass || tries > (this.#options.retries ?? 4) || askedS > LONGEST_PAUSE_S) {
        // These come before the key is looked up, so an earlier try may still have taken effect.
        throw unclear && [401, 403, 429].includes(answer.status) ? unclear : answer;
      }
      if (answer instanceof errors.Unavailable && method !== "GET") unclear = answer;
      const usualS = Math.min(FIRST_PAUSE_S * 2 ** (tries - 1), LONGEST_PAUSE_S) * (0.5 + Math.random() / 2);
      await pause(Math.max(askedS, usualS), call.signal);
    }
  }

  /** The answer, or a `CreditdError`. */
  async #try(url: string, request: RequestInit, { key, signal, waitS = 0 }: Call): Promise<unknown> {
    const controller = new AbortController();
    const abort = () => controller.abort();
    const timer = setTimeout(abort, ((this.#options.timeoutS ?? 30) + waitS) * 1000);
    signal?.addEventListener("abort", abort);
    try {
      const response = await (this.#options.fetch ?? fetch)(url, { ...request, signal: controller.signal });
      const text = await response.text();
      return response.ok ? success(response, text) : refusal(response, text, key);
    } catch (cause) {
      return new errors.Unavailable(
        { status: 0, code: "no_answer", detail: "creditd did not answer." },
        { key, cause },
      );
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
    }
  }
}

function success({ status, headers }: Response, text: string): unknown {
  if (status === 202) return { pending: headers.get("creditd-pending")?.match(/[^,\s]+/g) ?? [] };
  return status === 204 ? undefined : readJson(text);
}

function refusal({ status, headers }: Response, text: string, key: string | undefined): errors.CreditdError {
  const problem = headers.get("content-type")?.startsWith("application/problem+json")
    ? (readJson(text) as Problem)
    : { status, code: "unexpected_answer", detail: `The answer is a ${status}, and not one of creditd's.` };
  const Kind = BY_STATUS[status] ?? (status >= 500 ? errors.Unavailable : errors.CreditdError);
  return new Kind(problem, { key, retryAfterS: Number(headers.get("retry-after")) || undefined });
}

function asQuery(fields: object): string {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined && value !== null);
  const query = new URLSearchParams(given.map(([name, value]) => [name, String(exact(value))]));
  // The server would take it for none, and so for another account.
  if ([query.get("user_id"), query.get("org_id")].includes("")) throw new TypeError("An id cannot be empty.");
  return given.length ? `?${query.toString()}` : "";
}

/** Its UTF-8, which makes it the same key as in a batch. */
function asHeader(key: string): string {
  if (/\p{Cc}/u.test(key) || key !== key.trim()) {
    throw new TypeError("A key cannot have control characters, or spaces at its ends.");
  }
  return String.fromCharCode(...new TextEncoder().encode(key));
}

function pause(seconds: number, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, seconds * 1000);
    signal?.addEventListener("abort", end);
  });
}
