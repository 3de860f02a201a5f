// The calls that a verifier makes to the hub, and the shapes of their answers.

import { setMaxListeners } from "node:events";
import { isSecure, send, type Call } from "./http.js";
import type { Settings } from "./options.js";
import { isObject, isText, isTextList, type Json } from "./shapes.js";

const PAGE_SIZE = 1000;
const HINTS: Partial<Record<number, string>> = {
  401: "; the service token is wrong or revoked",
  403: "; the service token is another app's",
};

export interface Notice {
  sid: string;
  /** The lowest `ver` that still passes. No version passes for a sign-in that has ended. */
  minVersion: number;
  forgetAt: number;
}

export interface Page {
  notices: Notice[];
  cursor: string;
  keyIds: string[];
  isLast: boolean;
}

export class HubError extends Error {
  constructor(
    message: string,
    readonly status = 0,
    readonly retryAfterSeconds = 0,
  ) {
    super(message);
  }
}

interface Endpoints {
  keys: string;
  revoke: string;
}

export class Hub {
  readonly #settings: Settings;
  readonly #closed: AbortSignal;
  #endpoints: Endpoints | undefined;

  constructor(settings: Settings, closed: AbortSignal) {
    this.#settings = settings;
    this.#closed = closed;
    // Each call in flight listens to it.
    setMaxListeners(0, closed);
  }

  async discover(): Promise<Endpoints> {
    if (this.#endpoints) return this.#endpoints;
    const { issuer } = this.#settings;
    const found = await this.#json({ url: `${issuer}/.well-known/openid-configuration` });
    const { jwks_uri: keys, revocation_endpoint: revoke } = found;
    if (found.issuer !== issuer)
      throw new HubError(`the hub's issuer is ${String(found.issuer)}, not ${issuer}`);
    if (!(isText(keys) && isSecure(keys) && isText(revoke) && isSecure(revoke))) {
      throw new HubError("the hub names no secure jwks_uri and revocation_endpoint");
    }
    return (this.#endpoints = { keys, revoke });
  }

  async keys(): Promise<Json[]> {
    const url = (await this.discover()).keys;
    const { keys } = await this.#json({ url, headers: { "Cache-Control": "no-cache" } });
    if (!Array.isArray(keys)) throw new HubError("the hub's key set is malformed");
    return keys.filter(isObject);
  }

  async revocations(after: string | undefined, waitSeconds: number): Promise<Page> {
    const query = new URLSearchParams({ limit: String(PAGE_SIZE), wait: String(waitSeconds) });
    query.set("app", this.#settings.appId);
    if (after !== undefined) query.set("after", after);
    const url = `${this.#settings.issuer}/api/v1/revocations?${query.toString()}`;
    const page = await this.#json({ url, headers: this.#asApp(), inBackground: true }, waitSeconds);
    const { items, next_cursor: cursor, key_ids: keyIds } = page;
    if (!Array.isArray(items) || !isText(cursor) || !isTextList(keyIds)) {
      throw new HubError("the revocation feed is malformed");
    }
    return { notices: items.map(noticeOf), cursor, keyIds, isLast: items.length < PAGE_SIZE };
  }

  async validate(token: string): Promise<Json> {
    const answer = await this.#json({
      url: `${this.#settings.issuer}/api/v1/tokens/validate`,
      headers: { ...this.#asApp(), "Content-Type": "application/json" },
      body: JSON.stringify({ token }),
    });
    if (typeof answer.active !== "boolean") throw new HubError("the hub's verdict on a token is malformed");
    return answer;
  }

  async revoke(token: string): Promise<void> {
    await this.#text({
      url: (await this.discover()).revoke,
      headers: { ...this.#asApp(), "Content-Type": "application/x-www-form-urlencoded" },
      body: new URLSearchParams({ token }).toString(),
    });
  }

  #asApp(): Record<string, string> {
    return { Authorization: `Bearer ${this.#settings.serviceToken}` };
  }

  async #json(call: Omit<Call, "timeoutSeconds">, waitSeconds = 0): Promise<Json> {
    const text = await this.#text(call, waitSeconds);
    try {
      const parsed: unknown = JSON.parse(text);
      if (isObject(parsed)) return parsed;
    } catch {
      // The parser's message would quote the answer, which may echo a token.
    }
    throw new HubError(`${new URL(call.url).pathname} did not answer with a JSON object`);
  }

  async #text(call: Omit<Call, "timeoutSeconds">, waitSeconds = 0): Promise<string> {
    const { origin, pathname } = new URL(call.url);
    const timeoutSeconds = waitSeconds + Math.min(10, this.#settings.maxSilenceSeconds / 3);
    const reply = await send({ ...call, timeoutSeconds }, this.#closed).catch((error: unknown) => {
      const { code, message } = error as NodeJS.ErrnoException;
      throw new HubError(`cannot reach ${origin}${pathname}: ${code ?? message}`);
    });
    if (reply.status === 200) return reply.text;
    const hint = HINTS[reply.status] ?? "";
    const message = `${origin}${pathname} answered ${String(reply.status)}${hint}`;
    throw new HubError(message, reply.status, reply.retryAfterSeconds);
  }
}

function noticeOf(item: unknown): Notice {
  const { sid, kind, min_ver: minVersion, expires_at: expiresAt } = isObject(item) ? item : ({} as Json);
  const forgetAt = isText(expiresAt) ? Date.parse(expiresAt) : NaN;
  if (!isText(sid) || Number.isNaN(forgetAt))
    throw new HubError("an item of the revocation feed is malformed");
  // A kind from a later hub counts as ended, which fails closed for that sign-in alone.
  const isStale = kind === "stale" && typeof minVersion === "number";
  return { sid, minVersion: isStale ? minVersion : Infinity, forgetAt };
}
