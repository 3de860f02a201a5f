// Gives access tokens for an app's own API, and refreshes them.

import * as oauth from "oauth4webapi";
import type { Core } from "./core.js";
import { badInput, is } from "./errors.js";
import { clientOf, correctTime, requestTokens, serverOf } from "./token-endpoint.js";
import { findOperator, idOf, tokenGenerationOf, refreshDue, sidOf, type Operator } from "./operator.js";
import { digest } from "./protocol/bytes.js";
import { isSecure, toUrl } from "./protocol/link.js";
import { signProof } from "./protocol/proof.js";
import { readSnapshot, Snapshot } from "./state.js";
import type { Contents } from "./store/store.js";
import { fetchStanding } from "./sync/round.js";
import { MINUTE } from "./time.js";
import { JOB_LOCK_TIMEOUT } from "./job-locks.js";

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
  const snapshot = await withLiveToken(core);
  const token = snapshot.workingOperator().accessToken;
  // The time is the hub's, so the API accepts the proof whatever the device's clock says.
  const request = { method: method.toUpperCase(), url, at: snapshot.now };
  const { proof } = await signProof(snapshot.caller.signer, request, { ath: await digest(token), nonce });
  return { Authorization: `DPoP ${token}`, DPoP: proof };
}

export async function withLiveToken(core: Core): Promise<Snapshot> {
  const snapshot = await readSnapshot(core);
  const operator = snapshot.workingOperator();
  const nearlyOver = Math.max(refreshDue(operator), operator.lease.tokens.expires_at - MINUTE);
  if (!operator.isStale && snapshot.now < nearlyOver) return snapshot;
  try {
    await refresh(core, operator);
  } catch (error) {
    if (is(error, "refused")) {
      await fetchStanding(core);
      (await readSnapshot(core)).workingOperator();
    }
    if (!is(error, "unreachable") || snapshot.state !== "active") throw error;
  }
  return readSnapshot(core);
}

/**
 * Replaces the tokens that `seen` has, unless another tab does so first.
 *
 * No failure here signs anyone out. The old refresh token is kept until its successor is stored, and the hub
 * gives that same successor to a retry.
 */
export function refresh(core: Core, seen: Operator, signal?: AbortSignal): Promise<void> {
  const unchanged = (contents: Contents): Operator | undefined => {
    const stored = findOperator(contents, idOf(seen));
    return stored && tokenGenerationOf(stored) === tokenGenerationOf(seen) ? stored : undefined;
  };
  const renew = async (): Promise<void> => {
    const snapshot = new Snapshot(core, await core.store.read());
    if (!unchanged(snapshot.contents)) return;
    const server = serverOf(snapshot.identity);
    const client = clientOf(snapshot.identity);
    const issued = await requestTokens(
      core,
      snapshot,
      (options) => oauth.refreshTokenGrantRequest(server, client, oauth.None(), seen.refreshToken, options),
      signal,
    );
    await core.store.update((contents) => {
      // They may have signed out, or in again, while the reply was on its way.
      const stored = unchanged(contents);
      const { identity } = contents.metadata;
      if (!stored || !identity || sidOf(issued.credentials) !== sidOf(seen)) return;
      Object.assign(stored, issued.credentials, { isStale: false });
      correctTime(core, identity, issued);
    });
    core.announceChange();
  };
  return core.locks.run("refresh", JOB_LOCK_TIMEOUT, renew, signal);
}
