// For what a real hub cannot be made to do: sign faulty tokens, stall, and count the calls that it gets.

import { randomUUID } from "node:crypto";
import type { IncomingMessage, ServerResponse } from "node:http";
import { exportJWK, generateKeyPair, SignJWT, type CryptoKey, type JWK } from "jose";
import type { Scope } from "./scope.js";

export interface SigningKey {
  jwk: JWK & { kid: string; alg: string };
  secret: CryptoKey | Uint8Array;
}

export async function signingKey(alg = "ES256"): Promise<SigningKey> {
  const { publicKey, privateKey } = await generateKeyPair(alg, { extractable: true });
  return { jwk: { ...(await exportJWK(publicKey)), kid: randomUUID(), alg }, secret: privateKey };
}

export class StandInHub {
  issuer = "";
  readonly calls: URL[] = [];
  /** By path: answers in the stand-in's place, or leaves the request hanging. */
  readonly overrides = new Map<string, (response: ServerResponse) => void>();
  /** Sees each request first, and says whether the stand-in is to answer it. */
  screen: (request: IncomingMessage, response: ServerResponse) => boolean = () => true;
  /** What the feed lists, if that is to differ from the key set. */
  keyIds: string[] | undefined;
  readonly #items: object[] = [];
  #published = 0;
  readonly #waiting = new Set<() => void>();

  private constructor(readonly keys: [SigningKey, ...SigningKey[]]) {}

  static async start(scope: Scope): Promise<StandInHub> {
    const hub = new StandInHub([await signingKey()]);
    const { url } = await scope.listen((request, response) => {
      const called = new URL(request.url ?? "/", hub.issuer);
      hub.calls.push(called);
      if (!hub.screen(request, response)) return;
      const override = hub.overrides.get(called.pathname);
      if (override) override(response);
      else hub.#answer(called, response);
    });
    hub.issuer = url;
    return hub;
  }

  callsTo(path: string): URL[] {
    return this.calls.filter(({ pathname }) => pathname === path);
  }

  /** A good token for the app `portal`, but for the changes given. */
  token(claims: object = {}, header: object = {}, { jwk, secret } = this.keys[0]): Promise<string> {
    const iat = Math.floor(Date.now() / 1000);
    const standard = {
      iss: this.issuer,
      aud: "portal",
      client_id: "portal",
      iat,
      exp: iat + 900,
      jti: randomUUID(),
    };
    const person = {
      sub: "staff",
      email: "staff@example.com",
      sid: randomUUID(),
      ver: 1,
      dataClassCap: "internal",
    };
    return new SignJWT({
      ...standard,
      ...person,
      roles: ["member"],
      permissions: ["reports:read"],
      org: "an-organisation",
      plants: [],
      ...claims,
    })
      .setProtectedHeader({ typ: "at+jwt", alg: jwk.alg, kid: jwk.kid, ...header })
      .sign(secret, { crit: { accessForm: true } });
  }

  /** Adds to the feed, and answers those who are waiting. */
  publish(...items: object[]): void {
    const expires_at = new Date(Date.now() + 86_400_000).toISOString();
    this.#items.push(...items.map((item) => ({ kind: "ended", min_ver: null, expires_at, ...item })));
    this.#published++;
    for (const answer of this.#waiting) answer();
  }

  #answer({ pathname, searchParams }: URL, response: ServerResponse): void {
    const { issuer } = this;
    if (pathname === "/.well-known/openid-configuration") {
      response.end(
        JSON.stringify({ issuer, jwks_uri: `${issuer}/keys`, revocation_endpoint: `${issuer}/revoke` }),
      );
    } else if (pathname === "/keys") response.end(JSON.stringify({ keys: this.keys.map(({ jwk }) => jwk) }));
    else if (pathname === "/api/v1/revocations") this.#feed(searchParams, response);
    else response.writeHead(404).end();
  }

  #feed(query: URLSearchParams, response: ServerResponse): void {
    // The cursor counts the calls of `publish` too, so that a reader who missed one does not wait.
    const [after = 0, published] = query.get("after")?.split(".").map(Number) ?? [];
    const hasNews = after < this.#items.length || published !== this.#published;
    const answer = (): void => {
      clearTimeout(timer);
      this.#waiting.delete(answer);
      const items = this.#items.slice(after, after + Number(query.get("limit")));
      const key_ids = this.keyIds ?? this.keys.map(({ jwk }) => jwk.kid);
      response.end(
        JSON.stringify({ items, next_cursor: `${after + items.length}.${this.#published}`, key_ids }),
      );
    };
    const timer = setTimeout(answer, hasNews ? 0 : Number(query.get("wait")) * 1000).unref();
    this.#waiting.add(answer);
  }
}
