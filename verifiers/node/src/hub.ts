// The calls that a verifier or a feed reader makes to the hub, and the shapes of their answers.

import { setMaxListeners } from "node:events";
import { isSecure, send, type Call, type Reply } from "./http.js";
import type { Settings } from "./options.js";
import { ServiceToken } from "./service-token.js";
import { isObject, isText, isTextList, objectIn, type Json } from "./json.js";
import { isToken, type StoredToken } from "./token-store.js";

const PAGE_SIZE = 1000;
/** A page of captures holds about 8 MiB of records, and the hub adds fields to each. */
const MAX_FEED_PAGE_BYTES = 64 << 20;
const FEED_PAGE_TIMEOUT_SECONDS = 60;
const JSON_BODY = { "Content-Type": "application/json" };
const HINTS: Partial<Record<number, string>> = {
  401: "; the service token is wrong or revoked, or has expired",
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

export type FeedName = "captures" | "capture-events";

export interface FeedQuery {
  after: string | undefined;
  limit: number;
  waitSeconds: number;
}

export class HubError extends Error {
  constructor(
    message: string,
    readonly status = 0,
    readonly retryAfterSeconds = 0,
    /** The hub's own sentence. */
    readonly detail = "",
    readonly code = "",
  ) {
    super(message);
  }
}

/** The service token's rate limit, as the hub last reported it. */
export interface RateLimit {
  limit: number;
  remaining: number;
  /** By the monotonic clock. */
  renewsAt: number;
}

interface HubCall extends Omit<Call, "timeoutSeconds"> {
  /** The service token to send. */
  as?: string;
  /** Closing the verifier does not cut it short. */
  mustFinish?: boolean;
  /** Cuts it short, in place of closing the verifier. */
  signal?: AbortSignal;
  /** Not counting a long poll's wait. */
  timeoutSeconds?: number;
}

interface Endpoints {
  keys: string;
  revoke: string;
}

export class Hub {
  readonly serviceToken: ServiceToken;
  rateLimit: RateLimit | undefined;
  readonly #settings: Settings;
  readonly #closed: AbortSignal;
  #endpoints: Endpoints | undefined;

  constructor(settings: Settings, closed: AbortSignal) {
    this.#settings = settings;
    this.#closed = closed;
    this.serviceToken = new ServiceToken(settings, (token) => this.#rotate(token));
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
    const page = await this.#json({ url, as: this.serviceToken.current, inBackground: true }, waitSeconds);
    const { items, next_cursor: cursor, key_ids: keyIds } = page;
    if (!Array.isArray(items) || !isText(cursor) || !isTextList(keyIds)) {
      throw new HubError("the revocation feed is malformed");
    }
    return { notices: items.map(noticeOf), cursor, keyIds, isLast: items.length < PAGE_SIZE };
  }

  /** Gives the page as text, since parsing it here would round the numbers in a payload. */
  feedPage(feed: FeedName, { after, limit, waitSeconds }: FeedQuery, signal?: AbortSignal): Promise<string> {
    const query = new URLSearchParams({ limit: String(limit), wait: String(waitSeconds) });
    if (after !== undefined) query.set("after", after);
    const url = this.#appUrl(`${feed}?${query.toString()}`);
    const bounds = { maxReplyBytes: MAX_FEED_PAGE_BYTES, timeoutSeconds: FEED_PAGE_TIMEOUT_SECONDS };
    return this.#text({ url, as: this.serviceToken.current, signal, ...bounds }, waitSeconds);
  }

  async validate(token: string, options: { packed?: boolean } = {}): Promise<Json> {
    const answer = await this.#json({
      url: `${this.#settings.issuer}/api/v1/tokens/validate`,
      as: this.serviceToken.current,
      headers: JSON_BODY,
      body: JSON.stringify({ token, ...options }),
    });
    if (typeof answer.active !== "boolean") throw new HubError("the hub's verdict on a token is malformed");
    return answer;
  }

  async revoke(token: string): Promise<void> {
    await this.#text({
      url: (await this.discover()).revoke,
      as: this.serviceToken.current,
      headers: { "Content-Type": "application/x-www-form-urlencoded" },
      body: new URLSearchParams({ token }).toString(),
    });
  }

  decide(question: string): Promise<Json> {
    const url = this.#appUrl("decisions");
    return this.#json({ url, as: this.serviceToken.current, headers: JSON_BODY, body: question });
  }

  async #rotate(previous: string): Promise<StoredToken> {
    const url = this.#appUrl("service-token/rotate");
    const { token, expires_at: end } = await this.#json({ url, as: previous, body: "", mustFinish: true });
    const endMs = isText(end) ? Date.parse(end) : NaN;
    if (!isToken(token) || Number.isNaN(endMs)) throw new HubError("the next service token is malformed");
    return { token, previous, expires_at: Math.floor(endMs / 1000) };
  }

  #appUrl(route: string): string {
    const { issuer, appId } = this.#settings;
    return `${issuer}/api/v1/apps/${encodeURIComponent(appId)}/${route}`;
  }

  async #json(hubCall: HubCall, waitSeconds = 0): Promise<Json> {
    const answer = objectIn(await this.#text(hubCall, waitSeconds));
    if (!answer) throw new HubError(`${new URL(hubCall.url).pathname} did not answer with a JSON object`);
    return answer;
  }

  async #text({ as: token, mustFinish, ...call }: HubCall, waitSeconds = 0): Promise<string> {
    const { origin, pathname } = new URL(call.url);
    const timeoutSeconds =
      waitSeconds + (call.timeoutSeconds ?? Math.min(10, this.#settings.maxSilenceSeconds / 3));
    const headers = { ...call.headers, ...(token !== undefined && { Authorization: `Bearer ${token}` }) };
    const signal = mustFinish ? undefined : (call.signal ?? this.#closed);
    const reply = await send({ ...call, headers, timeoutSeconds }, signal).catch((error: unknown) => {
      const { code, message } = error as NodeJS.ErrnoException;
      throw new HubError(`cannot reach ${origin}${pathname}: ${code ?? message}`);
    });
    if (token !== undefined) this.#recordTokenHeaders(token, reply);
    if (reply.status === 200) return reply.text;
    const hint = HINTS[reply.status] ?? "";
    const message = `${origin}${pathname} answered ${String(reply.status)}${hint}`;
    const { detail, code } = objectIn(reply.text) ?? {};
    throw new HubError(
      message,
      reply.status,
      retryAfterSeconds(reply),
      isText(detail) ? detail : "",
      isText(code) ? code : "",
    );
  }

  /** Records what a reply says of the service token: its lifetime and its rate limit. */
  #recordTokenHeaders(token: string, reply: Reply): void {
    const lifetime = reply.status === 401 ? "refused" : numberHeader(reply, "x-token-expires-in");
    if (lifetime !== undefined) this.serviceToken.recordLifetime(token, lifetime);
    const [limit, remaining, reset] = ["limit", "remaining", "reset"].map((part) =>
      numberHeader(reply, `x-ratelimit-${part}`),
    );
    if (limit === undefined || remaining === undefined || reset === undefined) return;
    // Kept between a second and a minute, whatever this machine's clock says.
    const renewsInMs = Math.min(60_000, Math.max(1000, reset * 1000 - Date.now()));
    this.rateLimit = { limit, remaining, renewsAt: performance.now() + renewsInMs };
  }
}

function numberHeader({ headers }: Reply, name: string): number | undefined {
  const value = headers[name];
  return isText(value) && /^\d{1,15}$/.test(value) ? Number(value) : undefined;
}

/** A proxy may give a date in place of seconds (RFC 9110, section 10.2.3). */
function retryAfterSeconds(reply: Reply): number {
  const date = reply.headers["retry-after"] ?? "";
  const untilDate = date.endsWith(" GMT") ? Math.ceil((Date.parse(date) - Date.now()) / 1000) : 0;
  return numberHeader(reply, "retry-after") ?? (untilDate > 0 ? untilDate : 0);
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
