// Every refusal, as an RFC 9457 problem with its challenge (RFC 6750 section 3, RFC 9449 section 7.1).

import type { Caller, Level, Tier } from "./caller.js";

const KINDS = {
  authentication_required: { status: 401, title: "Unauthorized" },
  token_expired: { status: 401, title: "Unauthorized" },
  step_up_required: { status: 401, title: "Unauthorized" },
  insufficient_permissions: { status: 403, title: "Forbidden" },
  rate_limited: { status: 429, title: "Too Many Requests" },
  hub_unavailable: { status: 503, title: "Service Unavailable" },
} as const;

export type RefusalCode = keyof typeof KINDS;
export type Scheme = "Bearer" | "DPoP";

export interface Missing {
  /** Any one of these would do. */
  roles?: string[];
  permissions?: string[];
  plant?: string;
  project?: string;
  country?: string;
  tier?: Tier;
  /** To send as `acr_values` at the next sign-in. */
  level?: Level;
}

interface Extras {
  /** The challenge's `error`. A request that brought no token gets none. */
  error?: "invalid_token" | "invalid_dpop_proof" | "insufficient_scope" | "insufficient_user_authentication";
  missing?: Missing;
  headers?: Caller["replyHeaders"];
}

const BRAND = Symbol.for("@fieldpass/verifier/refusal");
const RETRY_AFTER_SECONDS = 5;

/** Its message is a fixed sentence, fit to show, and never quotes the request. */
export class Refusal extends Error {
  override readonly name = "Refusal";
  readonly code: RefusalCode;
  readonly status: 401 | 403 | 429 | 503;
  readonly missing?: Missing;
  readonly #extras: Extras;
  readonly #scheme: Scheme;

  constructor(code: RefusalCode, detail: string, extras: Extras = {}, scheme: Scheme = "Bearer") {
    super(detail);
    this.code = code;
    this.status = KINDS[code].status;
    this.missing = extras.missing;
    this.#extras = extras;
    this.#scheme = scheme;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** A bundler can load several copies of this class, and one verifier serves them all. */
  static override [Symbol.hasInstance](value: unknown): value is Refusal {
    return typeof value === "object" && value !== null && BRAND in value;
  }

  /** The same refusal, with its error in the challenge for the scheme that the request used. */
  under(scheme: Scheme): Refusal {
    return new Refusal(this.code, this.message, this.#extras, scheme);
  }

  get headers(): Record<string, string> {
    const common = { "Content-Type": "application/problem+json", "Cache-Control": "no-store" };
    const isAboutTheToken = this.status === 401 || this.status === 403;
    return {
      ...common,
      ...(isAboutTheToken && { "WWW-Authenticate": this.#challenge() }),
      ...this.#extras.headers,
    };
  }

  toJSON(): Record<string, unknown> {
    const { code, message: detail, missing } = this;
    return { type: "about:blank", ...KINDS[code], code, detail, missing };
  }

  toResponse(): Response {
    return new Response(JSON.stringify(this), { status: this.status, headers: this.headers });
  }

  #challenge(): string {
    const dpop = 'algs="ES256"';
    if (!this.#extras.error) return `Bearer, DPoP ${dpop}`;
    const wanted = this.missing?.level ? `, acr_values="${this.missing.level}"` : "";
    const error = `error="${this.#extras.error}", error_description="${this.message}"${wanted}`;
    return this.#scheme === "DPoP" ? `DPoP ${error}, ${dpop}` : `Bearer ${error}, DPoP ${dpop}`;
  }
}

export const noToken = (): Refusal => new Refusal("authentication_required", "Sign in first.");

export const invalidToken = (detail = "The token is not valid."): Refusal =>
  new Refusal("authentication_required", detail, { error: "invalid_token" });

export const invalidProof = (fault: string): Refusal =>
  new Refusal("authentication_required", `The DPoP proof ${fault}.`, { error: "invalid_dpop_proof" });

export const mustRefresh = (why: string): Refusal =>
  new Refusal("token_expired", `${why} Refresh it.`, { error: "invalid_token" });

export const notAllowed = ({ replyHeaders: headers }: Caller, detail: string, missing: Missing): Refusal =>
  new Refusal("insufficient_permissions", detail, { error: "insufficient_scope", missing, headers });

export const onlyPeople = (caller: Caller): Refusal => notAllowed(caller, "Only a person may do this.", {});

/** RFC 9470 section 3. */
export const mustStepUp = ({ replyHeaders: headers }: Caller, level: Level): Refusal =>
  new Refusal(
    "step_up_required",
    `This needs a sign-in with a ${level === "step_up" ? "recent " : ""}second factor.`,
    {
      error: "insufficient_user_authentication",
      missing: { level },
      headers,
    },
  );

export const rateLimited = (retryAfterSeconds: number, headers: Caller["replyHeaders"]): Refusal =>
  new Refusal("rate_limited", "This API token is over its rate. Wait as Retry-After says.", {
    headers: { ...headers, "Retry-After": String(Math.max(1, retryAfterSeconds)) },
  });

export const hubUnavailable = (retryAfterSeconds = 0): Refusal =>
  new Refusal("hub_unavailable", "The sign-in hub cannot be reached. Try again shortly.", {
    headers: { "Retry-After": String(retryAfterSeconds || RETRY_AFTER_SECONDS) },
  });
