// An app's side of a sign-in, made with `openid-client`.

import * as oidc from "openid-client";
import { Browser } from "./browser.js";

/** Nothing listens here: the browser stops short of it. */
export const REDIRECT = "http://127.0.0.1:1/callback";

export type Tokens = oidc.TokenEndpointResponse & oidc.TokenEndpointResponseHelpers;

export interface Authorization {
  url: URL;
  checks: oidc.AuthorizationCodeGrantChecks;
}

/** It also checks the signature of each ID token, which the library otherwise leaves to TLS. */
export function discover(issuer: string, appId: string, auth = oidc.None()): Promise<oidc.Configuration> {
  // eslint-disable-next-line @typescript-eslint/no-deprecated -- Marked only to stand out. The hub is on loopback.
  const execute = [oidc.allowInsecureRequests, oidc.enableNonRepudiationChecks];
  return oidc.discovery(new URL(issuer), appId, undefined, auth, { execute });
}

export async function authorization(
  client: oidc.Configuration,
  parameters: Record<string, string> = {},
): Promise<Authorization> {
  const [pkceCodeVerifier, state, nonce] = [
    oidc.randomPKCECodeVerifier(),
    oidc.randomState(),
    oidc.randomNonce(),
  ];
  const url = oidc.buildAuthorizationUrl(client, {
    redirect_uri: REDIRECT,
    scope: "openid email profile offline_access",
    code_challenge: await oidc.calculatePKCECodeChallenge(pkceCodeVerifier),
    code_challenge_method: "S256",
    state,
    nonce,
    ...parameters,
  });
  const maxAge = parameters.max_age === undefined ? undefined : Number(parameters.max_age);
  return { url, checks: { pkceCodeVerifier, expectedState: state, expectedNonce: nonce, maxAge } };
}

export async function signIn(
  client: oidc.Configuration,
  parameters: Record<string, string> = {},
  browser = new Browser(),
  options?: oidc.DPoPOptions,
): Promise<Tokens> {
  const { url, checks } = await authorization(client, parameters);
  return oidc.authorizationCodeGrant(client, await browser.reach(url, REDIRECT), checks, undefined, options);
}
