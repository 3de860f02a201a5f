// Tokens that are signed with the hub's key and wrong in one way each, which a real hub never issues.

import assert from "node:assert/strict";
import { test } from "node:test";
import { signingKey } from "@fieldpass/test-kit";
import { decodeJwt, exportJWK, importJWK } from "jose";
import { bearer, caughtUp, refusal, startStandIn } from "./support.js";

const now = () => Math.floor(Date.now() / 1000);
const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");

test("each wrong or missing claim and header makes a token invalid", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  await verifier.verifyRequest(bearer(await hub.token()));
  await verifier.verifyRequest(bearer(await hub.token({ aud: ["portal"] }, { typ: "application/at+jwt" })));
  const required =
    "iss aud sub exp iat jti sid ver client_id email org roles permissions plants dataClassCap".split(" ");
  const faults = {
    "wrong issuer": [{ iss: `${hub.issuer}/` }],
    "wrong audience": [{ aud: "vault" }],
    "wrong token type": [{}, { typ: "JWT" }],
    "a logout token's type": [{}, { typ: "logout+jwt" }],
    "no token type": [{}, { typ: undefined }],
    "no key id": [{}, { kid: undefined }],
    "not valid yet": [{ nbf: now() + 600 }],
    "permissions as one string": [{ permissions: "reports:read" }],
    "an unknown tier": [{ dataClassCap: "cosmic" }],
    "an organisation that is not text": [{ org: 7 }],
    "methods as one string": [{ amr: "mfa" }],
    "levels as a list": [{ acr: ["step_up"] }],
    "a sign-in's time as text": [{ auth_time: "now" }],
    "bound to a certificate": [{ cnf: { "x5t#S256": "abc" } }],
    "too large": [{ padding: "x".repeat(20_000) }],
    ...Object.fromEntries(required.map((claim) => [`no ${claim}`, [{ [claim]: undefined }]])),
  };
  for (const [name, [claims, header]] of Object.entries(faults)) {
    await t.test(name, async () => {
      await refusal(
        verifier.verifyRequest(bearer(await hub.token(claims, header))),
        "authentication_required",
      );
    });
  }
});

test("only ES256 and RS256 pass, and only with a key of their own kind", async (t) => {
  const { hub, start } = await startStandIn(t);
  const [ec, rsa, p384] = [hub.keys[0], await signingKey("RS256"), await signingKey("ES384")];
  hub.keys.push(rsa, p384);
  const verifier = await caughtUp(start());
  await verifier.verifyRequest(bearer(await hub.token({}, {}, rsa)));
  const pss = await importJWK(await exportJWK(rsa.secret), "PS256");
  for (const token of [
    `${encode({ alg: "none", typ: "at+jwt", kid: ec.jwk.kid })}.${encode(decodeJwt(await hub.token()))}.`,
    await hub.token({}, { alg: "HS256" }, { ...ec, secret: Buffer.from(JSON.stringify(ec.jwk)) }),
    await hub.token({}, { alg: "PS256" }, { ...rsa, secret: pss }),
    await hub.token({}, {}, p384),
    await hub.token({}, { kid: ec.jwk.kid }, rsa),
    await hub.token({}, { kid: ec.jwk.kid }, await signingKey()),
  ]) {
    await refusal(verifier.verifyRequest(bearer(token)), "authentication_required");
  }
});

test("an expired token asks for a refresh, after a little leeway", async (t) => {
  const { hub, start } = await startStandIn(t);
  const verifier = await caughtUp(start());
  await verifier.verifyRequest(bearer(await hub.token({ exp: now() })));
  const refused = await refusal(
    verifier.verifyRequest(bearer(await hub.token({ exp: now() - 60 }))),
    "token_expired",
  );
  assert.equal(refused.status, 401);
  assert.match(refused.headers["WWW-Authenticate"], /^Bearer error="invalid_token"/);
});
