// API tokens are opaque, so the hub judges and counts each use. No verdict is kept.

import { createHash } from "node:crypto";
import { holderOf, type Machine } from "./caller.js";
import { HubError, type Hub } from "./hub.js";
import type { Settings } from "./options.js";
import { hubUnavailable, invalidToken, rateLimited } from "./refusal.js";
import { isObject, type Json } from "./json.js";
import { Strangers } from "./unknown-tokens.js";

const SHAPE = /^chub_api_[\w-]{43}$/;

export const isApiToken = (token: string): boolean => token.startsWith("chub_api_");

export class ApiTokens {
  /** Digests of the tokens that the hub knew when last asked. It decides only who may ask during a flood. */
  readonly #familiar = new Set<string>();
  readonly #strangers: Strangers;

  constructor(
    private readonly hub: Hub,
    private readonly settings: Settings,
  ) {
    this.#strangers = new Strangers(hub, settings.report);
  }

  async verify(token: string): Promise<Machine> {
    if (!SHAPE.test(token)) throw invalidToken();
    const digest = createHash("sha256").update(token).digest("base64");
    const ask = (): Promise<Json> => this.#ask(token);
    const verdict = await (this.#familiar.has(digest) ? ask() : this.#strangers.admit(ask));
    const { active, token_type: type, aud, retry_after: retryAfter } = verdict;
    if (active === true || isCount(retryAfter)) this.#familiar.add(digest);
    else this.#familiar.delete(digest);

    const replyHeaders = headersOf(verdict);
    if (isCount(retryAfter)) throw rateLimited(retryAfter, replyHeaders);
    const holder = holderOf(verdict);
    if (!holder || active !== true || type !== "api_token" || aud !== this.settings.appId)
      throw invalidToken();
    return { kind: "api_token", ...holder, replyHeaders };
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
  const figures = Object.entries({
    "X-RateLimit-Limit": limit,
    "X-RateLimit-Remaining": remaining,
    "X-RateLimit-Reset": reset,
    "X-Token-Expires-In": expiresIn,
  });
  return Object.fromEntries(
    figures.flatMap(([name, value]) => (isCount(value) ? [[name, String(value)]] : [])),
  );
}
