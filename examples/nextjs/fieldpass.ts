// The verifier that every page and route shares.

import { sharedVerifier } from "@fieldpass/verifier/next";

export const verifier = sharedVerifier(() => ({
  issuer: process.env.FIELDPASS_ISSUER ?? "",
  appId: process.env.FIELDPASS_CLIENT_ID ?? "",
  serviceToken: process.env.FIELDPASS_SERVICE_TOKEN ?? "",
  serviceTokenStore: process.env.FIELDPASS_SERVICE_TOKEN_STORE,
  publicUrl: process.env.AUTH_URL,
}));
