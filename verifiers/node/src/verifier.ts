// Verifies each request. It checks that the revocation feed is current, who the token is for, that it has not
// been revoked, and that it meets the route's requirements.

import { callerOf, verifyAccessToken } from "./access-token.js";
import { ApiTokens, isApiToken } from "./api-token.js";
import type { Caller, Person } from "./caller.js";
import { CompactTokens } from "./compact.js";
import { decide, type Decision, type Question } from "./decisions.js";
import { verifyProof } from "./dpop.js";
import { FeedPoller } from "./feed-poller.js";
import { Hub } from "./hub.js";
import { recordActivity } from "./idle.js";
import { Keys } from "./keys.js";
import { toSettings, type Options } from "./options.js";
import { invalidToken, mustRefresh, noToken, Refusal } from "./refusal.js";
import { assertValid, enforce, type Requirements } from "./requirements.js";
import { Revocations } from "./revocations.js";

const MAX_TOKEN_LENGTH = 16_384;

export interface RequestFacts {
  method: string;
  /** Absolute, as the app saw it. */
  url: string;
  /** The values of the `Authorization` and `DPoP` headers. */
  authorization?: string | null;
  dpop?: string | null;
}

/** Each check gives the caller, or throws a {@link Refusal}. */
export interface Verifier {
  verifyRequest(request: RequestFacts, requirements?: Requirements): Promise<Caller>;
  /** For the access token that a cookie session holds. Only a reference token makes it call the hub. */
  verifySession(accessToken: string | null | undefined, requirements?: Requirements): Promise<Person>;
  /** Asks the hub what the app's policies say. A "no" is a decision too, so look at `allowed`. */
  decide(caller: Caller, question: Question): Promise<Decision>;
  /** Stops following the hub. From then on everything is refused. */
  close(): void;
}

/** Starts following the hub at once. Make one for each process. */
export function createVerifier(options: Options): Verifier {
  const settings = toSettings(options);
  const closing = new AbortController();
  const hub = new Hub(settings, closing.signal);
  const keys = new Keys(hub, settings.report);
  const apiTokens = new ApiTokens(hub, settings);
  const compactTokens = new CompactTokens(hub, settings.report);
  const revocations = new Revocations();
  const poller = new FeedPoller(settings, hub, keys, revocations, closing.signal);
  void poller.run();

  /** `dpopRequest` is the request, if it sent the token with the DPoP scheme. */
  async function identify(token: string, dpopRequest?: RequestFacts): Promise<Caller> {
    if (token.length > MAX_TOKEN_LENGTH) throw invalidToken();
    if (isApiToken(token) && !dpopRequest) return apiTokens.verify(token);

    const { claims, form, sid, version, boundTo } = await verifyAccessToken(token, keys, settings);
    if (dpopRequest) {
      if (boundTo === undefined) throw invalidToken("The token is not bound to a key. Send it as Bearer.");
      const { dpop: proof, method, url } = dpopRequest;
      await verifyProof({ proof, method, url, token, boundTo }, settings);
    } else if (boundTo !== undefined) {
      throw invalidToken("The token is bound to a key. Send it as DPoP, with a proof.");
    }
    const status = revocations.status(sid, version);
    if (status === "ended") throw invalidToken("This sign-in has ended. Sign in again.");
    if (status === "stale") throw mustRefresh("The token is out of date.");
    // After the feed is checked, so that a revoked token costs no call to the hub.
    const caller = callerOf(await compactTokens.plainClaims(token, form, claims));
    if (!caller) throw invalidToken();
    // A device has a lock of its own, and is expected to be silent for days.
    if (caller.kind === "person" && !caller.device) await recordActivity(sid, token, hub, settings);
    return caller;
  }

  return {
    async verifyRequest(request, requirements = {}) {
      assertValid(requirements);
      await poller.assertCurrent();
      const [, scheme, token] = /^(bearer|dpop) +(.*)$/i.exec(request.authorization ?? "") ?? [];
      if (!scheme || !token) throw noToken();
      const usesDpop = scheme.toLowerCase() === "dpop";
      try {
        const caller = await identify(token, usesDpop ? request : undefined);
        enforce(caller, requirements);
        return caller;
      } catch (error) {
        throw usesDpop && error instanceof Refusal ? error.under("DPoP") : error;
      }
    },

    async verifySession(accessToken, requirements = {}) {
      assertValid(requirements);
      await poller.assertCurrent();
      if (!accessToken) throw noToken();
      const caller = isApiToken(accessToken) ? undefined : await identify(accessToken);
      if (caller?.kind !== "person") throw invalidToken("A session needs a person's token.");
      enforce(caller, requirements);
      return caller;
    },

    async decide(caller, question) {
      await poller.assertCurrent();
      return decide(caller, question, hub, settings);
    },

    close() {
      closing.abort();
    },
  };
}
