// API tokens at a real hub: their rates, their standing, and floods of made-up ones.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, before, test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { bearer, READ, refusal, scopeOf, scopeUntil, startDemo } from "./support.js";

const scope = scopeUntil(after);
let demo, verifier;
before(async () => {
  demo = await startDemo(scope);
  verifier = await demo.verifier();
});

const madeUp = () => `chub_api_${randomBytes(32).toString("base64url")}`;

const outcome = (verifier, token) =>
  verifier.verifyRequest(bearer(token), READ).then(
    () => "accepted",
    (refused) => refused.code,
  );

test("the hub counts every use, allowed or not, and a session is no use", async () => {
  const { id, token } = await demo.admin.addApiToken("portal", ["reports:read"]);
  await Promise.all(Array.from({ length: 5 }, () => verifier.verifyRequest(bearer(token), READ)));
  await refusal(verifier.verifyRequest(bearer(token)), "insufficient_permissions");
  await refusal(verifier.verifySession(token, READ), "authentication_required");
  assert.equal((await demo.admin.call("GET", `/api-tokens/${id}`)).usage.last_30_days, 6);
});

test("a token that had to be approved has its own rate and tier", async () => {
  const { token } = await demo.admin.addApiToken("portal", ["plants:coords"], { rate_tier: 2 });
  const needs = { permissions: ["plants:coords"], tier: "confidential" };
  const { replyHeaders } = await verifier.verifyRequest(bearer(token), needs);
  assert.deepEqual(
    [replyHeaders["X-RateLimit-Limit"], replyHeaders["X-RateLimit-Remaining"]],
    ["600", "599"],
  );
});

test("a caller that will not wait is suspended, until the token is resumed", async () => {
  const { id, token } = await demo.admin.addApiToken("portal", ["reports:read"]);
  const seen = new Set();
  // A strike takes a ten-second window of its own, so this lasts for three of them.
  await eventually(async () => {
    for (let sent = 0; sent < 10; sent++) seen.add(await outcome(verifier, token));
    assert.ok(seen.has("authentication_required"));
  }, 180);
  assert.deepEqual([...seen], ["accepted", "rate_limited", "authentication_required"]);
  assert.equal((await demo.admin.call("GET", `/api-tokens/${id}`)).status, "suspended");
  await demo.admin.call("POST", `/api-tokens/${id}/resume`);
  assert.match(await outcome(verifier, token), /^(accepted|rate_limited)$/);
});

test("what is not shaped like a token is refused without the hub", async (t) => {
  const own = await startDemo(scopeOf(t));
  const alone = await own.verifier();
  await own.hub.stop();
  for (const junk of ["chub_api_", madeUp().slice(0, -1), `${madeUp()}x`, `${madeUp().slice(0, -1)}!`]) {
    assert.equal(await outcome(alone, junk), "authentication_required");
  }
  assert.equal(await outcome(alone, madeUp()), "hub_unavailable");
});

test("a flood of made-up tokens shuts out neither a known caller nor the revocation feed", async (t) => {
  const own = await startDemo(scopeOf(t), { FIELDPASS_LIMITS__SERVICE_TOKEN: "100" });
  const workers = [await own.verifier(), await own.verifier()];
  const [{ token }, leaver] = [await own.admin.addApiToken("portal", ["reports:read"]), await own.person()];
  for (const worker of workers) assert.equal(await outcome(worker, token), "accepted");

  for (let wave = 0; wave < 3; wave++) {
    const flood = workers.flatMap((worker) => Array.from({ length: 200 }, () => outcome(worker, madeUp())));
    const answers = new Set(await Promise.all(flood));
    answers.delete("authentication_required");
    assert.deepEqual([...answers], ["hub_unavailable"]);
    for (const worker of workers) assert.equal(await outcome(worker, token), "accepted");
  }
  await own.admin.disable(leaver);
  await eventually(() => refusal(workers[0].verifySession(leaver.token), "authentication_required"));
});
