// Decides each request: is the hub's word current, whose token is it, does it still stand, and is it enough.

import { verifyAccessToken } from "./access-token.js";
import { ApiTokens, isApiToken } from "./api-token.js";
import type { Caller, Person } from "./caller.js";
import { decide, type Decision, type Question } from "./decisions.js";
import { verifyProof } from "./dpop.js";
import { Follower } from "./feed-poller.js";
import { Hub } from "./hub.js";
import { recordActivity } from "./idle.js";
import { Keys } from "./keys.js";
import { settle, type Options } from "./options.js";
import { invalidToken, mustRefresh, noToken, Refusal } from "./refusal.js";
import { assertSound, demand, type Requirements } from "./requirements.js";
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
  /** For the access token that a cookie session holds. It makes no call to the hub. */
  verifySession(accessToken: string | null | undefined, requirements?: Requirements): Promise<Person>;
  /** Asks the hub what the app's policies say. A "no" is a decision too, so look at `allowed`. */
  decide(caller: Caller, question: Question): Promise<Decision>;
  /** Stops following the hub. From then on everything is refused. */
  close(): void;
}

/** Starts following the hub at once. Make one for each process. */
export function createVerifier(options: Options): Verifier {
  const settings = settle(options);
  const closing = new AbortController();
  const hub = new Hub(settings, closing.signal);
  const keys = new Keys(hub, settings.report);
  const apiTokens = new ApiTokens(hub, settings);
  const revocations = new Revocations();
  const follower = new Follower(settings, hub, keys, revocations, closing.signal);
  void follower.run();

  /** `proving` is the request, if it sent the token with the DPoP scheme. */
  async function identify(token: string, proving?: RequestFacts): Promise<Caller> {
    if (token.length > MAX_TOKEN_LENGTH) throw invalidToken();
    if (isApiToken(token) && !proving) return apiTokens.verify(token);

    const { caller, sid, version, boundTo } = await verifyAccessToken(token, keys, settings);
    if (proving) {
      if (boundTo === undefined) throw invalidToken("The token is not bound to a key. Send it as Bearer.");
      const { dpop: proof, method, url } = proving;
      await verifyProof({ proof, method, url, token, boundTo }, settings);
    } else if (boundTo !== undefined) {
      throw invalidToken("The token is bound to a key. Send it as DPoP, with a proof.");
    }
    const standing = revocations.standing(sid, version);
    if (standing === "ended") throw invalidToken("This sign-in has ended. Sign in again.");
    if (standing === "stale") throw mustRefresh("The token is out of date.");
    // A device has a lock of its own, and is expected to be silent for days.
    if (caller.kind === "person" && !caller.device) await recordActivity(sid, token, hub, settings);
    return caller;
  }

  return {
    async verifyRequest(request, requirements = {}) {
      assertSound(requirements);
      await follower.assertCurrent();
      const [, scheme, token] = /^(bearer|dpop) +(.*)$/i.exec(request.authorization ?? "") ?? [];
      if (!scheme || !token) throw noToken();
      const isProving = scheme.toLowerCase() === "dpop";
      try {
        const caller = await identify(token, isProving ? request : undefined);
        demand(caller, requirements);
        return caller;
      } catch (error) {
        throw isProving && error instanceof Refusal ? error.under("DPoP") : error;
      }
    },

    async verifySession(accessToken, requirements = {}) {
      assertSound(requirements);
      await follower.assertCurrent();
      if (!accessToken) throw noToken();
      const caller = isApiToken(accessToken) ? undefined : await identify(accessToken);
      if (caller?.kind !== "person") throw invalidToken("A session needs a person's token.");
      demand(caller, requirements);
      return caller;
    },

    async decide(caller, question) {
      await follower.assertCurrent();
      return decide(caller, question, hub, settings);
    },

    close() {
      closing.abort();
    },
  };
}
