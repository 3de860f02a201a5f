// Signing in and out with `openid-client`, and finding who a session belongs to.

import { randomBytes } from "node:crypto";
import { promisify } from "node:util";
import { Refusal, type Person } from "@fieldpass/verifier";
import { Router, type Request } from "express";
import session from "express-session";
import * as oidc from "openid-client";
import { client, publicUrl, verifier } from "./fieldpass.js";

declare module "express-session" {
  interface SessionData {
    pending: { pkceCodeVerifier: string; expectedState: string; expectedNonce: string };
    signIn: { sid: unknown; accessToken: string; refreshToken: string; idToken: string };
  }
}

// Sessions end with the process. In production, use a shared store and a lasting secret.
export const sessions = new session.MemoryStore();
const secret = randomBytes(32).toString("hex");
const cookie = { sameSite: "lax", secure: "auto" } as const;

export const withSession = session({
  name: "express_session",
  store: sessions,
  secret,
  cookie,
  resave: false,
  saveUninitialized: false,
});

const emptySession = (request: Request): Promise<void> =>
  promisify(request.session.regenerate.bind(request.session))();

export const signInRoutes = Router();

signInRoutes.get("/login", async (request, response) => {
  const pending = {
    pkceCodeVerifier: oidc.randomPKCECodeVerifier(),
    expectedState: oidc.randomState(),
    expectedNonce: oidc.randomNonce(),
  };
  request.session.pending = pending;
  const url = oidc.buildAuthorizationUrl(client, {
    redirect_uri: `${publicUrl}/callback`,
    scope: "openid email profile offline_access",
    code_challenge: await oidc.calculatePKCECodeChallenge(pending.pkceCodeVerifier),
    code_challenge_method: "S256",
    state: pending.expectedState,
    nonce: pending.expectedNonce,
  });
  response.redirect(303, url.href);
});

signInRoutes.get("/callback", async (request, response) => {
  const { pending } = request.session;
  const arrival = new URL(request.originalUrl, publicUrl);
  const tokens =
    pending && (await oidc.authorizationCodeGrant(client, arrival, pending).catch(() => undefined));
  if (!tokens?.refresh_token || !tokens.id_token) {
    response.status(400).send('That sign-in did not work. <a href="/login">Try again</a>');
    return;
  }
  // A new session id, so that one planted before the sign-in is worth nothing.
  await emptySession(request);
  const { access_token: accessToken, refresh_token: refreshToken, id_token: idToken } = tokens;
  request.session.signIn = { sid: tokens.claims()?.sid, accessToken, refreshToken, idToken };
  response.redirect(303, "/");
});

signInRoutes.post("/logout", async (request, response) => {
  const { signIn } = request.session;
  // A form on another site arrives without the cookie, and so ends nothing.
  if (!signIn) {
    response.redirect(303, "/");
    return;
  }
  await emptySession(request);
  const parameters = { id_token_hint: signIn.idToken, post_logout_redirect_uri: `${publicUrl}/` };
  response.redirect(303, oidc.buildEndSessionUrl(client, parameters).href);
});

/** Throws a `Refusal` unless the session's sign-in is still valid. */
export async function currentPerson({ session: { signIn } }: Request): Promise<Person> {
  try {
    return await verifier.verifySession(signIn?.accessToken);
  } catch (refusal) {
    if (!(signIn && refusal instanceof Refusal && refusal.code === "token_expired")) throw refusal;
    const tokens = await oidc.refreshTokenGrant(client, signIn.refreshToken).catch((error: unknown) => {
      // Only a refusal from the hub ends a sign-in. An outage does not.
      throw error instanceof oidc.ResponseBodyError && error.error === "invalid_grant"
        ? new Refusal("authentication_required", "This sign-in has ended.")
        : new Refusal("hub_unavailable", "The sign-in hub cannot be reached.");
    });
    signIn.accessToken = tokens.access_token;
    signIn.refreshToken = tokens.refresh_token ?? signIn.refreshToken;
    return verifier.verifySession(signIn.accessToken);
  }
}
