// The vectors that the Rust agent passes too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import {
  calculateJwkThumbprint,
  decodeJwt,
  EmbeddedJWK,
  exportJWK,
  generateKeyPair,
  jwtVerify,
  SignJWT,
} from "jose";
import { amendmentOf } from "../../agent/dist/protocol/amendment.js";
import { digest, fromBase64, fromUtf8, utf8 } from "../../agent/dist/protocol/bytes.js";
import { captureId, chainHash, firstPosition, nextPosition } from "../../agent/dist/protocol/chain.js";
import { decodeEnvelope, encodeEnvelope } from "../../agent/dist/protocol/envelope.js";
import { mayFollowMove, parseLink } from "../../agent/dist/protocol/link.js";
import { Lease, NOT_UNDERSTOOD, SyncAnswer } from "../../agent/dist/protocol/messages.js";
import { signProof } from "../../agent/dist/protocol/proof.js";
import { leaseId, payloadBytes, recordBytes } from "../../agent/dist/protocol/record.js";
import * as seal from "../../agent/dist/protocol/seal.js";
import { thumbprint, verifyMove, verifyStatement } from "../../agent/dist/protocol/trust.js";
import { makeKeys } from "../../agent/dist/store/keys.js";

const read = (name) =>
  JSON.parse(readFileSync(new URL(`../../../protocol/vectors/${name}`, import.meta.url)));
const vectors = read("v1.json");
const answerVectors = read("answers.json");
const verifyLease = (signed, trust = { root: vectors.root.jwk, epoch: 0 }) =>
  verifyStatement(trust, "lease", Lease, signed);

test("a link names the hub, its secret and its root", async () => {
  const { text, hub, secret } = vectors.link;
  const root = await thumbprint(vectors.root.jwk);
  assert.equal(root, vectors.root.thumbprint);
  for (const form of [text, ` ${text}\n`, text.replace("#", "?utm_source=mail#")]) {
    assert.deepEqual(parseLink(form), { hub, secret, root });
  }
  for (const [from, to] of [
    ["https", "http"],
    ["//", "//me@"],
    ["enroll", "other"],
    ["s=", "s=A"],
    ["&k", "&x"],
    ["#", "#".padEnd(2048, "&")],
  ]) {
    assert.throws(() => parseLink(text.replace(from, to)), { code: "invalid_link" }, to);
  }
});

test("a lease verifies under the root and binds its tokens", async () => {
  const { signed, claims, id, access_token: access, refresh_token: refresh } = vectors.lease;
  const [lease] = await verifyLease(signed);
  assert.deepEqual(
    lease,
    JSON.parse(JSON.stringify(claims), (key, value) => (key.endsWith("_at") ? Date.parse(value) : value)),
  );
  assert.deepEqual([await leaseId(signed), await digest(`${access} ${refresh}`)], [id, lease.tokens.digest]);
  assert.ok(Object.keys(vectors.leases_to_refuse).length > 0);
  for (const [fault, faulty] of Object.entries(vectors.leases_to_refuse)) {
    await assert.rejects(verifyLease(faulty), Error, `a lease ${fault} was accepted`);
  }
});

test("a key from before the epoch that the agent knows is refused", async () => {
  const [root, signer] = [await generateKeyPair("ES256"), await generateKeyPair("ES256")];
  const sign = (claims, header, { privateKey }) =>
    new SignJWT(claims).setProtectedHeader({ alg: "ES256", ...header }).sign(privateKey);
  const cert = await sign(
    { key: await exportJWK(signer.publicKey), epoch: 2 },
    { typ: "fieldpass-key+jwt" },
    root,
  );
  const lease = await sign(vectors.lease.claims, { typ: "fieldpass-lease+jwt", cert }, signer);
  assert.equal((await verifyLease(lease, { root: await exportJWK(root.publicKey), epoch: 1 }))[1], 2);
  await assert.rejects(verifyLease(lease, { root: await exportJWK(root.publicKey), epoch: 3 }), /withdrawn/);
});

test("corrections are written and chained", async () => {
  const { captures } = read("amendments.json");
  assert.ok(captures.length > 0);
  for (const { position, amends, record, hash, id } of captures) {
    const [line, payload] = record.split("\n");
    const { reason, withdraws, ...original } = amends;
    const header = { attachments: [], ...JSON.parse(line), amends: amendmentOf(original, reason, withdraws) };
    const written = recordBytes(header, payloadBytes(payload));
    const chained = await chainHash(position, written);
    assert.deepEqual([fromUtf8(written), chained, captureId(chained)], [record, hash, id]);
  }
});

test("a reason is limited in characters, and a record's first line in bytes", () => {
  const original = { id: "a", device: "b", seq: 1 };
  const reasonIn = (given) => amendmentOf(original, given).reason;
  assert.deepEqual([" \u0085", " two\nlines "].map(reasonIn), [undefined, "two\nlines"]);
  for (const bad of ["😀".repeat(501), "a\0b", "a\u0085b", "\ud83d"]) {
    assert.throws(() => reasonIn(bad), { code: "bad_reason" });
  }
  const header = { kind: "reading", lease: "l", attachments: [], skew: 0, at: 0 };
  const amends = amendmentOf(original, "😀".repeat(500));
  const withName = (name) => recordBytes({ ...header, attachments: [{ name }], amends }, utf8(""));
  const room = 16 * 1024 - withName("").length;
  assert.equal(withName("n".repeat(room)).length, 16 * 1024);
  assert.throws(() => withName("n".repeat(room + 1)), { code: "too_large" });
});

test("records are written, chained and opened", async () => {
  const key = await seal.importSealKey(fromBase64(vectors.queue_key));
  const opened = async (context, sealed) => fromUtf8(await seal.open(key, context, fromBase64(sealed)));
  const { device, seq, chain } = vectors.captures[0].position;
  let position = await firstPosition(device, seq, chain);
  for (const capture of vectors.captures) {
    const [header, payload] = capture.record.split("\n");
    const record = recordBytes({ attachments: [], ...JSON.parse(header) }, payloadBytes(payload));
    const hash = await chainHash(position, record);
    assert.deepEqual(
      [position, fromUtf8(record), hash, captureId(hash)],
      [capture.position, capture.record, capture.hash, capture.id],
    );
    assert.equal(await opened(seal.recordContext(position), capture.sealed), capture.record);
    position = nextPosition(position, hash);
    assert.equal(await seal.open(key, seal.recordContext(position), fromBase64(capture.sealed)), undefined);
  }
  assert.equal(await opened(seal.leaseContext(), vectors.sealed_lease), vectors.lease.signed);
  assert.equal(
    await opened(seal.segmentContext(0), vectors.attachment.sealed),
    fromUtf8(fromBase64(vectors.attachment.content)),
  );
});

test("a request opens, and the agent's proof for it says the same", async () => {
  const body = fromBase64(vectors.request.body);
  const frames = await decodeEnvelope(body);
  const [head, ...records] = frames.map(fromUtf8);
  assert.deepEqual(
    [JSON.parse(head).batch.first, records],
    [vectors.captures[0].position, vectors.captures.map(({ record }) => record)],
  );
  assert.deepEqual(await decodeEnvelope(await encodeEnvelope(frames)), frames);

  const theirs = await jwtVerify(vectors.request.proof, EmbeddedJWK);
  assert.equal(await calculateJwkThumbprint(theirs.protectedHeader.jwk), vectors.request.jkt);
  const { htm: method, htu, iat, nonce } = theirs.payload;
  const claims = { nonce, body: await digest(body), head: vectors.captures[1].hash };
  const { proof, jti } = await signProof(
    (await makeKeys()).signer,
    { method, url: new URL(htu), at: iat * 1000 },
    claims,
  );
  assert.deepEqual(decodeJwt(proof), { ...theirs.payload, jti });
});

test("an envelope that is cut short, of another version or a gzip bomb is refused", async () => {
  const whole = await encodeEnvelope([utf8("head")]);
  const wrapped = (plain) => Uint8Array.from([...whole.subarray(0, 3), ...gzipSync(plain)]);
  await assert.rejects(decodeEnvelope(whole.subarray(0, -4)));
  await assert.rejects(decodeEnvelope(whole.with(2, 2)), /version 1/);
  await assert.rejects(decodeEnvelope(wrapped(Buffer.from([0, 0, 0, 9, 1]))), /cut short/);
  await assert.rejects(decodeEnvelope(wrapped(Buffer.alloc(0))), /no frame/);
  await assert.rejects(decodeEnvelope(wrapped(Buffer.alloc(5 * 1024 * 1024))), /4 MiB/);
});

/** An answer as the vectors write it: the time as text, and no field that is at its default. */
function written(answer) {
  const text = JSON.stringify(answer, function (name, value) {
    const hasNoReason = ["good", "stale"].includes(this.verdict) && value === NOT_UNDERSTOOD[name];
    if (value === false || value?.length === 0 || hasNoReason) return undefined;
    return name === "time" ? new Date(value).toISOString() : value;
  });
  return JSON.parse(text);
}

test("answers verify, and unknown words get their safe meanings", async () => {
  const cases = Object.entries(answerVectors.answers);
  assert.ok(cases.length > 0);
  for (const [name, { body, reads_as: expected }] of cases) {
    const [head, ...pages] = await decodeEnvelope(fromBase64(body));
    const [answer] = await verifyStatement(
      { root: answerVectors.root, epoch: 0 },
      "answer",
      SyncAnswer,
      fromUtf8(head),
    );
    assert.deepEqual(written(answer), expected, name);
    const promised = answer.operators.flatMap(({ page }) => page?.digest ?? []);
    assert.deepEqual(await Promise.all(pages.map(digest)), promised, name);
  }
});

test("a notice of a move verifies only under the root key itself", async () => {
  const { root, moved, moves_to_refuse: faulty } = answerVectors;
  assert.deepEqual(await verifyMove({ root }, moved.signed), moved.claims);
  assert.ok(Object.keys(faulty).length > 0);
  for (const [fault, signed] of Object.entries(faulty)) {
    await assert.rejects(verifyMove({ root }, signed), Error, `a notice ${fault} was accepted`);
  }
});

test("a move to loopback is followed only from loopback", () => {
  const cases = [
    ["https://old.example.com", "https://new.example.com", true],
    ["https://old.example.com", "http://127.0.0.1:8080", false],
    ["https://old.example.com", "https://localhost", false],
    ["https://old.example.com", "http://[::1]:8080", false],
    ["http://localhost:8080", "http://127.0.0.1:9090", true],
    ["http://localhost:8080", "https://new.example.com", true],
  ];
  for (const [from, to, expected] of cases)
    assert.equal(mayFollowMove(from, to), expected, `${from} to ${to}`);
});
