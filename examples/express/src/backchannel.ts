// Drops a session when the hub says that its sign-in has ended (OpenID Connect Back-Channel Logout 1.0).

import { promisify } from "node:util";
import type { Request, Response } from "express";
import type { SessionData } from "express-session";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { appId, client, issuer } from "./fieldpass.js";
import { sessions } from "./sign-in.js";

const EVENT = "http://schemas.openid.net/event/backchannel-logout";
const keys = createRemoteJWKSet(new URL(client.serverMetadata().jwks_uri ?? ""));

/** The checks of section 2.6. */
async function endedSid(token: string): Promise<unknown> {
  const { payload } = await jwtVerify<{ events?: Record<string, unknown> }>(token, keys, {
    issuer,
    audience: appId,
    typ: "logout+jwt",
    algorithms: ["ES256", "RS256"],
    requiredClaims: ["iat", "exp", "jti", "sid"],
  });
  return payload.events?.[EVENT] && !("nonce" in payload) ? payload.sid : undefined;
}

export async function backchannelLogout(request: Request, response: Response): Promise<void> {
  const form = request.body as { logout_token?: string } | undefined;
  const sid = await endedSid(form?.logout_token ?? "").catch(() => undefined);
  if (sid) {
    // With a real store, keep an index from `sid` to session.
    const all = (await promisify(sessions.all.bind(sessions))()) as Record<string, Partial<SessionData>>;
    for (const [id, { signIn }] of Object.entries(all)) if (signIn?.sid === sid) sessions.destroy(id);
  }
  response.set("Cache-Control", "no-store").sendStatus(sid ? 200 : 400);
}
