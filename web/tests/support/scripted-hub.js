// A stand-in for the hub that gives the answers which a trace has written down, so that it can say what only a
// later hub would.
//
// protocol/vectors/README.md describes the traces. tests/src/scripted_hub.rs is the Rust agent's twin.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { calculateJwkThumbprint, EmbeddedJWK, exportJWK, generateKeyPair, jwtVerify, SignJWT } from "jose";
import { digest, fromUtf8, utf8 } from "../../agent/dist/protocol/bytes.js";
import { chainHash, nextPosition } from "../../agent/dist/protocol/chain.js";
import { decodeEnvelope, encodeEnvelope } from "../../agent/dist/protocol/envelope.js";

const TIME = "2031-03-03T06:00:00Z";
const LEASE = JSON.parse(readFileSync(new URL("../../../protocol/vectors/v1.json", import.meta.url))).lease
  .claims;
const DEFAULTS = [undefined, false, 0, [], "active"];
const FILES = { "/": ["index.html", "text/html"], "/main.js": ["main.js", "text/javascript"] };

const signWith = ({ privateKey }, header, claims) =>
  new SignJWT(claims).setProtectedHeader({ alg: "ES256", ...header }).sign(privateKey);

export class ScriptedHub {
  /** The origin of each address that a trace may name. */
  addresses = {};
  /** The name of an address at which a proxy answers that the hub is down. */
  down;
  /** A summary of each request since the answers were set. */
  requests = [];
  #answers = [];
  #generation = 0;

  /** The page in `folder` is served too, as `app`. */
  static async start(scope, folder) {
    const hub = new ScriptedHub();
    hub.folder = folder;
    [hub.root, hub.signer] = [await generateKeyPair("ES256"), await generateKeyPair("ES256")];
    for (const name of ["first", "second"]) {
      const { port } = await scope.listen(hub.#serve.bind(hub, name), await scope.freePort());
      hub.addresses[name] = `http://127.0.0.1:${port}`;
    }
    hub.app = `${hub.addresses.first}/`;
    return hub;
  }

  async link(name) {
    const root = await calculateJwkThumbprint(await exportJWK(this.root.publicKey));
    return `${this.addresses[name]}/enroll#s=${await digest(name)}&k=${root}`;
  }

  /** Sets the answers to the next requests. */
  willAnswer(answers) {
    [this.#answers, this.requests] = [answers, []];
  }

  async #sign(type, claims) {
    const key = await exportJWK(this.signer.publicKey);
    const cert = await signWith(this.root, { typ: "fieldpass-key+jwt" }, { key });
    return signWith(this.signer, { typ: `fieldpass-${type}+jwt`, cert }, claims);
  }

  async #serve(at, incoming, outgoing) {
    const reply = await this.#reply(at, incoming, new Uint8Array(Buffer.concat(await incoming.toArray())));
    if (!reply) return outgoing.destroy();
    const cors = Object.fromEntries(
      ["allow-origin", "allow-headers", "expose-headers"].map((name) => [`access-control-${name}`, "*"]),
    );
    // Chromium repeats a request by itself if a connection that it reused is cut, which would hide a lost reply.
    const { status = 200, headers = { "dpop-nonce": "nonce" }, body } = reply;
    outgoing.writeHead(status, { ...cors, ...headers, connection: "close" }).end(body);
  }

  async #reply(at, { method, url, headers }, body) {
    if (method === "GET") {
      if (!FILES[url]) return { status: 404 };
      const [name, type] = FILES[url];
      return { headers: { "content-type": type }, body: readFileSync(join(this.folder, name)) };
    }
    if (method === "OPTIONS") return { status: 204 };
    if (this.down === at) return { status: 502, headers: {} };
    if (url === "/api/v1/device/nonce") return { status: 204 };
    const { payload: proof, protectedHeader } = await jwtVerify(headers.dpop, EmbeddedJWK);
    assert.equal(proof.htu, this.addresses[at] + url);
    if (url === "/api/v1/device/enroll") return { body: await this.#enrolled(protectedHeader.jwk, proof) };

    const scripted = this.#answers.shift();
    const summary = { at: at === "first" ? undefined : at };
    let answer;
    if (url === "/oauth/token") {
      summary.refresh = new URLSearchParams(fromUtf8(body)).has("refresh_token");
      answer = await this.#tokens(proof);
    } else {
      const [head, ...records] = await decodeEnvelope(body);
      const request = JSON.parse(fromUtf8(head));
      assert.deepEqual(request.understands, ["moved"]);
      Object.assign(summary, this.#summarise(request, records));
      answer = await this.#syncAnswer(proof, request, records, scripted ?? {});
    }
    const isSet = ([, value]) => !DEFAULTS.some((unset) => isDeepStrictEqual(value, unset));
    this.requests.push(Object.fromEntries(Object.entries(summary).filter(isSet)));
    // This ends a sync that goes on for longer than its trace.
    if (!scripted) return { status: 429, headers: { "retry-after": "1" } };
    return scripted.is_lost ? undefined : { body: answer };
  }

  #summarise({ standing, follow, operators, addresses }, records) {
    const nameOf = (origin) => Object.keys(this.addresses).find((name) => this.addresses[name] === origin);
    const { paused, stale } = operators?.[0] ?? {};
    return {
      standing,
      records: records.length,
      follow: follow?.length,
      paused,
      stale,
      addresses: addresses?.map(nameOf),
    };
  }

  async #enrolled(jwk, proof) {
    const { device, app, plant } = LEASE;
    const certified = { device, jkt: await calculateJwkThumbprint(jwk), app, plant, label: "Phone" };
    const enrolled = { proof: proof.jti, time: TIME, certificate: await this.#sign("device", certified) };
    return JSON.stringify({
      root: await exportJWK(this.root.publicKey),
      answer: await this.#sign("enrolled", enrolled),
    });
  }

  async #tokens(proof) {
    const binding = {
      proof: proof.jti,
      digest: await digest("access refresh"),
      generation: ++this.#generation,
    };
    const lease = await this.#sign("lease", { ...LEASE, tokens: { ...LEASE.tokens, ...binding } });
    return JSON.stringify({ token_type: "DPoP", access_token: "access", refresh_token: "refresh", lease });
  }

  async #syncAnswer(proof, request, records, scripted) {
    const {
      verdict = { verdict: "good" },
      runs = [{ count: records.length }],
      page,
      followed,
      moved,
    } = scripted;
    const claims = { proof: proof.jti, device: LEASE.device, time: TIME, standing: "active" };
    const pages = page ? [utf8(JSON.stringify(page))] : [];

    claims.operators = (request.operators ?? []).map(({ sid }) => ({ sid, ...verdict }));
    if (page) claims.operators[0].page = { digest: await digest(pages[0]), cursor: "cursor" };

    const receipted = runs.reduce((sum, { count }) => sum + count, 0);
    let position = request.batch?.first;
    for (const record of records.slice(0, receipted)) {
      position = nextPosition(position, await chainHash(position, record));
    }
    if (receipted > 0) claims.receipt = { head: position.prev, runs };
    if (followed) claims.followed = request.follow.map((id) => ({ id, ...followed }));
    if (moved) claims.moved = await this.#noticeOfMove(proof, moved);
    return encodeEnvelope([utf8(await this.#sign("answer", { ...claims, ...scripted.claims })), ...pages]);
  }

  #noticeOfMove({ jti }, { address, retired = [], proof = jti, signed_by: signedBy }) {
    const claims = {
      proof,
      address: this.addresses[address],
      retired: retired.map((name) => this.addresses[name]),
    };
    return signedBy
      ? this.#sign("moved", claims)
      : signWith(this.root, { typ: "fieldpass-moved+jwt" }, claims);
  }
}
