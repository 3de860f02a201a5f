// This app's settings, its OpenID client and its verifier.

import { createVerifier } from "@fieldpass/verifier";
import * as oidc from "openid-client";

function setting(name: string): string {
  const value = process.env[name];
  if (!value) throw new Error(`Set ${name}.`);
  return value;
}

export const port = Number(setting("PORT"));
export const publicUrl = `http://127.0.0.1:${port}`;
export const issuer = setting("FIELDPASS_ISSUER");
export const appId = setting("FIELDPASS_CLIENT_ID");

export const verifier = createVerifier({
  issuer,
  appId,
  publicUrl,
  serviceToken: setting("FIELDPASS_SERVICE_TOKEN"),
  serviceTokenStore: process.env.FIELDPASS_SERVICE_TOKEN_STORE,
});

export const client = await oidc.discovery(
  new URL(issuer),
  appId,
  setting("FIELDPASS_CLIENT_SECRET"),
  undefined,
  {
    // eslint-disable-next-line @typescript-eslint/no-deprecated -- The verifier has refused plain HTTP beyond loopback.
    execute: issuer.startsWith("http:") ? [oidc.allowInsecureRequests] : [],
  },
);
