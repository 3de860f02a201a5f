// oidc-provider, doing a refresh's work: check a DPoP proof, rotate the refresh token, sign two ES256 tokens.

import { generateKeyPairSync, randomBytes, randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { installedVersion } from "./installed.js";
import { announce, exitWithBenchmark } from "./launcher.js";
import { HOST, listen } from "./loopback.js";
import { MapAdapter } from "./map-adapter.js";

// Set before the import, so that nothing loads in development mode.
process.env.NODE_ENV = "production";
const { default: Provider } = await import("oidc-provider");
// The provider's own check, so that a sign-in is bound to its key exactly as the built-in grants bind it.
const { validateDpop, checkDpopRequired, checkDpopReplay } =
  await import("oidc-provider/lib/helpers/grants.js");

const CLIENT = "field";
const SIGN_IN = "urn:fieldpass:bench:sign-in";
const RESOURCE = "urn:fieldpass:bench:api";
const OIDC_SCOPE = "openid offline_access";
const API_SCOPE = "api";
const HOURS = 3600;

exitWithBenchmark();
const server = createServer({ keepAliveTimeout: HOURS * 1000 });
const issuer = `http://${HOST}:${await listen(server)}`;

const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
const provider = new Provider(issuer, {
  adapter: MapAdapter,
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), alg: "ES256", use: "sig" }] },
  cookies: { keys: [randomBytes(32).toString("hex")] },
  clients: [
    {
      client_id: CLIENT,
      token_endpoint_auth_method: "none",
      grant_types: ["refresh_token", SIGN_IN],
      response_types: [],
      id_token_signed_response_alg: "ES256",
      dpop_bound_access_tokens: true,
    },
  ],
  findAccount: (_, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
  rotateRefreshToken: true,
  ttl: { AccessToken: 8 * HOURS, IdToken: HOURS, RefreshToken: 168 * HOURS, Grant: 168 * HOURS },
  features: {
    devInteractions: { enabled: false },
    dPoP: { enabled: true, allowReplay: false },
    resourceIndicators: {
      enabled: true,
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({
        scope: API_SCOPE,
        accessTokenFormat: "jwt",
        jwt: { sign: { alg: "ES256" } },
      }),
    },
  },
});

// Stands in for a browser sign-in, which is not measured: each call is a new person with a new grant.
provider.registerGrantType(SIGN_IN, async (ctx) => {
  const proof = await validateDpop(provider, ctx);
  checkDpopRequired(provider, ctx, proof);
  await checkDpopReplay(provider, ctx, proof, CLIENT);
  if (!proof) throw new Error("a sign-in needs a DPoP proof");

  const accountId = randomUUID();
  const grant = new provider.Grant({ accountId, clientId: CLIENT });
  grant.addOIDCScope(OIDC_SCOPE);
  grant.addResourceScope(RESOURCE, API_SCOPE);
  const token = new provider.RefreshToken({
    accountId,
    client: ctx.oidc.client,
    grantId: await grant.save(),
    gty: SIGN_IN,
    jkt: proof.thumbprint,
    resource: RESOURCE,
    scope: `${OIDC_SCOPE} ${API_SCOPE}`,
  });
  ctx.body = { token_type: "DPoP", refresh_token: await token.save() };
});
provider.on("server_error", (_, error) => {
  console.error(error);
});

const handle = provider.callback();
server.on("request", (request, response) => void handle(request, response));
announce({
  name: `oidc-provider ${installedVersion("oidc-provider")}`,
  pid: process.pid,
  token_endpoint: `${issuer}/token`,
  client_id: CLIENT,
  sign_in: { grant_type: SIGN_IN },
});
