// Access tokens for an app's own API, and the refresh that keeps them alive.

import * as oauth from "oauth4webapi";
import type { Core } from "./core.js";
import { badInput, is } from "./errors.js";
import { clientOf, correctTime, requestTokens, serverOf } from "./token-endpoint.js";
import { findOperator, idOf, issueOf, refreshDue, sidOf, type Operator } from "./operator.js";
import { digest } from "./protocol/bytes.js";
import { isSecure, toUrl } from "./protocol/link.js";
import { signProof } from "./protocol/proof.js";
import { observe, Situation } from "./state.js";
import type { Contents } from "./store/store.js";
import { learnStanding } from "./sync/round.js";
import { MINUTE } from "./time.js";
import { PATIENT } from "./job-locks.js";

/** The `DPoP` header is good for one request. */
export type AuthHeaders = Record<"Authorization" | "DPoP", string>;

export async function headers(
  core: Core,
  method: string,
  target: string | URL,
  nonce?: string,
): Promise<AuthHeaders> {
  if (!/^[A-Za-z]{1,20}$/.test(method)) throw badInput("bad_method", "That is not an HTTP method.");
  const url = toUrl(target);
  if (!url || !isSecure(url) || url.href.length > 8192) {
    throw badInput(
      "bad_url",
      "The URL must start with https:// (plain http:// is allowed only to loopback).",
    );
  }
  const situation = await withLiveToken(core);
  const token = situation.working().accessToken;
  // The time is the hub's, so the API accepts the proof whatever the device's clock says.
  const request = { method: method.toUpperCase(), url, at: situation.now };
  const { proof } = await signProof(situation.caller.signer, request, { ath: await digest(token), nonce });
  return { Authorization: `DPoP ${token}`, DPoP: proof };
}

export async function withLiveToken(core: Core): Promise<Situation> {
  const situation = await observe(core);
  const operator = situation.working();
  const nearlyOver = Math.max(refreshDue(operator), operator.lease.tokens.expires_at - MINUTE);
  if (!operator.isStale && situation.now < nearlyOver) return situation;
  try {
    await refresh(core, operator);
  } catch (error) {
    if (is(error, "refused")) {
      await learnStanding(core);
      (await observe(core)).working();
    }
    if (!is(error, "unreachable") || situation.state !== "active") throw error;
  }
  return observe(core);
}

/**
 * Replaces the tokens that `seen` has, unless another tab does so first. No failure here signs anyone out:
 * the old refresh token is kept until its successor is stored, and the hub gives that same successor to a retry.
 */
export function refresh(core: Core, seen: Operator, signal?: AbortSignal): Promise<void> {
  const unchanged = (contents: Contents): Operator | undefined => {
    const stored = findOperator(contents, idOf(seen));
    return stored && issueOf(stored) === issueOf(seen) ? stored : undefined;
  };
  const renew = async (): Promise<void> => {
    const situation = new Situation(core, await core.store.read());
    if (!unchanged(situation.contents)) return;
    const [server, client] = [serverOf(situation.identity), clientOf(situation.identity)];
    const granted = await requestTokens(
      core,
      situation,
      (options) => oauth.refreshTokenGrantRequest(server, client, oauth.None(), seen.refreshToken, options),
      signal,
    );
    await core.store.update((contents) => {
      // They may have signed out, or in again, while the reply was on its way.
      const [stored, { identity }] = [unchanged(contents), contents.ledger];
      if (!stored || !identity || sidOf(granted.credentials) !== sidOf(seen)) return;
      Object.assign(stored, granted.credentials, { isStale: false });
      correctTime(core, identity, granted);
    });
    core.announce();
  };
  return core.turns.take("refresh", PATIENT, renew, signal);
}
