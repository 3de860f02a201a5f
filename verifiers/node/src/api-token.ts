// Verifies API tokens. They are opaque, so the hub checks and counts each use, and no answer is cached.

import { createHash } from "node:crypto";
import { callerBaseOf, type Machine } from "./caller.js";
import { HubError, type Hub } from "./hub.js";
import type { Settings } from "./options.js";
import { hubUnavailable, invalidToken, rateLimited } from "./refusal.js";
import { isObject, type Json } from "./json.js";
import { UnknownTokenLimiter } from "./unknown-tokens.js";

const SHAPE = /^chub_api_[\w-]{43}$/;

export const isApiToken = (token: string): boolean => token.startsWith("chub_api_");

export class ApiTokens {
  /**
   * Digests of the tokens that the hub knew when last asked. They only exempt a token from the limit on
   * unknown ones.
   */
  readonly #known = new Set<string>();
  readonly #unknownTokens: UnknownTokenLimiter;

  constructor(
    private readonly hub: Hub,
    private readonly settings: Settings,
  ) {
    this.#unknownTokens = new UnknownTokenLimiter(hub, settings.report);
  }

  async verify(token: string): Promise<Machine> {
    if (!SHAPE.test(token)) throw invalidToken();
    const digest = createHash("sha256").update(token).digest("base64");
    const ask = (): Promise<Json> => this.#ask(token);
    const verdict = await (this.#known.has(digest) ? ask() : this.#unknownTokens.admit(ask));
    const { active, token_type: type, aud, retry_after: retryAfter } = verdict;
    if (active === true || isCount(retryAfter)) this.#known.add(digest);
    else this.#known.delete(digest);

    const replyHeaders = headersOf(verdict);
    if (isCount(retryAfter)) throw rateLimited(retryAfter, replyHeaders);
    const base = callerBaseOf(verdict);
    if (!base || active !== true || type !== "api_token" || aud !== this.settings.appId) throw invalidToken();
    return { kind: "api_token", ...base, replyHeaders };
  }

  #ask(token: string): Promise<Json> {
    return this.hub.validate(token).catch((error: unknown) => {
      this.settings.report(error);
      throw hubUnavailable(error instanceof HubError ? error.retryAfterSeconds : 0);
    });
  }
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value);

function headersOf({ rate_limit: rate, expires_in: expiresIn }: Json): Record<string, string> {
  const { limit, remaining, reset } = isObject(rate) ? rate : ({} as Json);
  const numbers = Object.entries({
    "X-RateLimit-Limit": limit,
    "X-RateLimit-Remaining": remaining,
    "X-RateLimit-Reset": reset,
    "X-Token-Expires-In": expiresIn,
  });
  return Object.fromEntries(
    numbers.flatMap(([name, value]) => (isCount(value) ? [[name, String(value)]] : [])),
  );
}
