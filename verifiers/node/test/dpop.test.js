// Tokens that are bound to a key: a real phone's, and one whose key the test holds.

import assert from "node:assert/strict";
import { createHash, randomUUID } from "node:crypto";
import { after, before, test } from "node:test";
import { eventually, Phone, signingKey } from "@fieldpass/test-kit";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import * as oidc from "openid-client";
import { bearer, refusal, REPORTS, scopeUntil, startDemo } from "./support.js";

const scope = scopeUntil(after);
let demo, verifier, keys, token;
before(async () => {
  demo = await startDemo(scope);
  verifier = await demo.verifier();
  keys = await generateKeyPair("ES256", { extractable: true });
  ({ token } = await demo.person({}, { DPoP: oidc.getDPoPHandle(await demo.client(), keys) }));
});

const now = () => Math.floor(Date.now() / 1000);

async function proof(claims = {}, header = {}, secret = keys.privateKey) {
  const ath = createHash("sha256").update(token).digest("base64url");
  return new SignJWT({ jti: randomUUID(), htm: "GET", htu: REPORTS, iat: now(), ath, ...claims })
    .setProtectedHeader({ typ: "dpop+jwt", alg: "ES256", jwk: await exportJWK(keys.publicKey), ...header })
    .sign(secret);
}

const proving = (dpop, url = REPORTS) => ({ method: "GET", url, authorization: `DPoP ${token}`, dpop });

async function challenged(request, error, detail, by = verifier) {
  const refused = await refusal(by.verifyRequest(request), "authentication_required", detail);
  assert.ok(refused.headers["WWW-Authenticate"].startsWith(error), refused.headers["WWW-Authenticate"]);
}

const BAD_PROOF = 'DPoP error="invalid_dpop_proof"';

test("a bound token that falls short of a level is challenged under DPoP", async () => {
  const verdict = verifier.verifyRequest(proving(await proof()), { level: "step_up" });
  assert.match(
    (await refusal(verdict, "step_up_required")).headers["WWW-Authenticate"],
    /^DPoP error="insufficient_user_authentication", .*acr_values="step_up", algs="ES256"$/,
  );
});

test("a phone's headers pass until the phone is revoked", async () => {
  const field = await demo.verifier({ appId: "field" });
  const phone = await Phone.enrol(scope, demo.admin, "field", "north");
  await phone.signIn("op1.north@example.com");
  const request = async () => {
    const { Authorization, DPoP } = await phone.json("headers", "POST", REPORTS);
    return { method: "POST", url: REPORTS, authorization: Authorization, dpop: DPoP };
  };
  const caller = await field.verifyRequest(await request(), { roles: ["operator"], plant: "north" });
  assert.deepEqual([caller.email, caller.device], ["op1.north@example.com", phone.deviceId]);

  await demo.admin.call("POST", `/devices/${phone.deviceId}/revoke`, { reason: "lost" });
  await eventually(async () => challenged(await request(), 'DPoP error="invalid_token"', /ended/, field));
});

test("a proof works once, even when it is sent many times at once", async () => {
  const request = proving(await proof());
  const verdicts = await Promise.allSettled(Array.from({ length: 8 }, () => verifier.verifyRequest(request)));
  assert.equal(verdicts.filter(({ status }) => status === "fulfilled").length, 1);
  await challenged(request, BAD_PROOF, /used before/);
});

test("a proof dated ahead is remembered for as long as it would pass", async (t) => {
  const patient = await demo.verifier({ maxSilenceSeconds: 3600 });
  const request = proving(await proof({ iat: now() + 290 }));
  await patient.verifyRequest(request);
  for (const clock of [Date, performance]) {
    const real = clock.now.bind(clock);
    t.mock.method(clock, "now", () => real() + 500_000);
  }
  await challenged(request, BAD_PROOF, /used before/, patient);
});

test("verifiers that share a store share the proofs that they have seen", async () => {
  const seen = new Set();
  const store = { add: async (key) => !seen.has(key) && Boolean(seen.add(key)) };
  const request = proving(await proof());
  await (await demo.verifier({ store })).verifyRequest(request);
  await challenged(request, BAD_PROOF, /used before/, await demo.verifier({ store }));
});

test("a bound token is refused as Bearer and in a session, and an unbound one as DPoP", async () => {
  await challenged({ ...bearer(token), dpop: await proof() }, 'Bearer error="invalid_token"', /is bound/);
  await refusal(verifier.verifySession(token), "authentication_required", /is bound/);
  const authorization = `DPoP ${(await demo.person()).token}`;
  await challenged({ ...proving(await proof()), authorization }, 'DPoP error="invalid_token"', /not bound/);
});

test("a sound proof by another key is refused", async () => {
  const { jwk, secret } = await signingKey();
  await challenged(proving(await proof({}, { jwk }, secret)), 'DPoP error="invalid_token"', /another key/);
});

test("each fault in a proof is refused", async (t) => {
  const [other, rsa] = [await signingKey(), await signingKey("RS256")];
  const faults = {
    "no proof": [undefined, /missing/],
    "two proofs": [`${await proof()}, ${await proof()}`, /once/],
    "too long": [await proof({ padding: "x".repeat(9000) }), /too long/],
    "wrong method": [await proof({ htm: "POST" }), /method/],
    "wrong path": [await proof({ htu: `${REPORTS}/1` }), /URL/],
    "wrong host": [await proof({ htu: "https://other.example.com/reports" }), /URL/],
    "no URL": [await proof({ htu: "reports" }), /URL/],
    "wrong token": [await proof({ ath: "abc" }), /another token/],
    "no token hash": [await proof({ ath: undefined }), /another token/],
    "too old": [await proof({ iat: now() - 600 }), /old/],
    "from the future": [await proof({ iat: now() + 600 }), /future/],
    "no time": [await proof({ iat: undefined }), /old/],
    "no jti": [await proof({ jti: undefined }), /jti/],
    "wrong type": [await proof({}, { typ: "JWT" }), /not valid/],
    "wrong algorithm": [await proof({}, { alg: "RS256", jwk: rsa.jwk }, rsa.secret), /not valid/],
    "wrong signature": [await proof({}, {}, other.secret), /not valid/],
    "no key": [await proof({}, { jwk: undefined }), /not valid/],
    "a private key": [await proof({}, { jwk: await exportJWK(keys.privateKey) }), /not valid/],
  };
  for (const [name, [dpop, detail]] of Object.entries(faults)) {
    await t.test(name, () => challenged(proving(dpop), BAD_PROOF, detail));
  }
});

test("URLs are compared in normal form, without the query", async () => {
  await verifier.verifyRequest(
    proving(await proof({ htu: "HTTPS://App.Example.com:443/reports" }), `${REPORTS}?page=2`),
  );
});

test("behind a proxy, a proof must name the public URL", async () => {
  const proxied = await demo.verifier({ publicUrl: "https://example.com/app/" });
  const inner = "http://127.0.0.1:3000/reports";
  await proxied.verifyRequest(proving(await proof({ htu: "https://example.com/app/reports" }), inner));
  await challenged(proving(await proof({ htu: inner }), inner), BAD_PROOF, /URL/, proxied);
});
