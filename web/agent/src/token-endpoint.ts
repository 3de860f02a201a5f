// Calls the hub's OAuth token endpoint, and verifies the tokens and lease that it returns.

import * as oauth from "oauth4webapi";
import type { Core } from "./core.js";
import { verifying } from "./errors.js";
import { checkAnswers, type Reply } from "./hub-client.js";
import type { Credentials } from "./operator.js";
import { digest, utf8 } from "./protocol/bytes.js";
import { Lease } from "./protocol/messages.js";
import { verifyStatement } from "./protocol/trust.js";
import type { Snapshot } from "./state.js";
import type { Identity } from "./store/metadata.js";

const TOKEN_PATH = "/oauth/token";

export interface IssuedTokens {
  credentials: Credentials;
  sinceSent: () => number;
}

export const serverOf = ({ hub }: Identity): oauth.AuthorizationServer => ({
  issuer: hub,
  token_endpoint: hub + TOKEN_PATH,
  authorization_response_iss_parameter_supported: true,
});

export const clientOf = ({ certified }: Identity): oauth.Client => ({ client_id: certified.app });

/** Carries one token request with the device's proof. */
export async function requestTokens(
  core: Core,
  { identity, caller }: Snapshot,
  request: (options: oauth.TokenEndpointRequestOptions) => Promise<Response>,
  signal?: AbortSignal,
): Promise<IssuedTokens> {
  let reply: Reply | undefined;
  const response = await request({
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- enrolment allows plain HTTP only to loopback
    [oauth.allowInsecureRequests]: true,
    [oauth.customFetch]: async (_url, { body }) => {
      const call = { path: TOKEN_PATH, mediaType: "application/x-www-form-urlencoded", signal };
      reply = await core.hub.callWithRetries(caller, { ...call, body: utf8(body.toString()) });
      return new Response(reply.body, { headers: { "Content-Type": "application/json" } });
    },
  });
  // Tokens are accepted only with a lease that the hub signed for this device, this request and these tokens.
  return verifying(async () => {
    const tokens = await oauth.processGenericTokenEndpointResponse(
      serverOf(identity),
      clientOf(identity),
      response,
    );
    const { access_token: accessToken, refresh_token: refreshToken, lease: signedLease } = tokens;
    if (!reply || !refreshToken || typeof signedLease !== "string") throw new Error("it has no lease");
    const [lease, epoch] = await verifyStatement(identity, "lease", Lease, signedLease);
    checkAnswers(reply, lease.tokens.proof);
    const isBound = lease.tokens.digest === (await digest(`${accessToken} ${refreshToken}`));
    if (lease.device !== identity.certified.device || !isBound)
      throw new Error("its lease is for other tokens");
    const policies = tokens.policies ?? undefined;
    if (
      (policies !== undefined && typeof policies !== "string") ||
      lease.judged?.policies !== (policies === undefined ? undefined : await digest(policies))
    )
      throw new Error("its lease is for other policies");
    return {
      credentials: { accessToken, refreshToken, lease, signedLease, policies, epoch },
      sinceSent: reply.sinceSent,
    };
  });
}

/** Corrects the estimate of the hub's time from the time at which the lease was issued. */
export function correctTime(core: Core, identity: Identity, { credentials, sinceSent }: IssuedTokens): void {
  identity.time = core.hubClock.corrected(identity.time, credentials.lease.issued_at, sinceSent());
}
