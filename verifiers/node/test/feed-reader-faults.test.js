// The feed readers, with a stand-in for what a real hub cannot be made to answer.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { createCaptureEventReader, createCaptureReader } from "@fieldpass/verifier";
import { scopeOf, startStandIn } from "./support.js";

const page = (...items) => [200, { items, next_cursor: "1" }];
const CAPTURE = { id: "one", payload: 1 };
const SUCCESSOR = [200, { token: "chub_svc_next", expires_at: "2100-01-01T00:00:00Z" }];

/** Gives each `[status, body, headers]` in turn, and then empty pages. A function chooses its answer. */
async function startScript(t, ...answers) {
  const { hub, options } = await startStandIn(t);
  const folder = scopeOf(t).folder();
  const calls = [];
  hub.screen = ({ url, headers: { authorization } }, response) => {
    const call = { url, token: authorization.slice("Bearer ".length), at: performance.now() };
    calls.push(call);
    const [status, body = {}, headers] =
      typeof answers[0] === "function" ? answers[0](call) : (answers.shift() ?? page());
    response.writeHead(status, headers).end(JSON.stringify(body));
    return false;
  };
  const settings = { ...options, cursorStore: join(folder, "cursor"), onError() {} };
  async function read(more, create = createCaptureReader) {
    const items = [];
    await create({ ...settings, ...more }).catchUp((page) => items.push(...page));
    return items;
  }
  return { calls, settings, read, tokenFile: join(folder, "token") };
}

test("it backs off after a 5xx, and waits as long as a 429 asks", async (t) => {
  const { calls, read } = await startScript(t, [502], [429, {}, { "Retry-After": "1" }], page(CAPTURE));
  assert.equal((await read()).length, 1);
  assert.ok(calls[1].at - calls[0].at >= 100);
  assert.ok(calls[2].at - calls[1].at >= 1000);
});

test("a one-shot read gives up at once if Retry-After is beyond its patience", async (t) => {
  const later = new Date(Date.now() + 600_000).toUTCString();
  const { calls, read } = await startScript(t, [503, {}, { "Retry-After": later }]);
  await assert.rejects(read(), { code: "hub_unavailable" });
  assert.equal(calls.length, 1);
});

test("a stop ends a back-off", { timeout: 30_000 }, async (t) => {
  const { calls, settings } = await startScript(t, [503, {}, { "Retry-After": "600" }]);
  const stop = new AbortController();
  await createCaptureReader({ ...settings, onError: () => setImmediate(() => stop.abort()) }).follow(
    assert.fail,
    { signal: stop.signal },
  );
  assert.equal(calls.length, 1);
});

test("a follower asks the hub to wait, and does not hammer one that will not", async (t) => {
  const { calls, settings } = await startScript(t);
  await createCaptureReader(settings).follow(assert.fail, { signal: AbortSignal.timeout(700) });
  assert.deepEqual(
    calls.map(({ url }) => url),
    ["/api/v1/apps/portal/captures?limit=100&wait=25"],
  );
});

test("an answer that trying again cannot mend is thrown", async (t) => {
  const answers = [
    [404],
    [410, { code: "cursor_reset" }],
    [200, "Welcome"],
    [200, { items: [] }],
    page(7),
    page({ id: "one" }),
  ];
  const { calls, read } = await startScript(t, ...answers);
  for (const answer of answers)
    await assert.rejects(read(), { code: "unexpected_answer" }, JSON.stringify(answer));
  assert.equal(calls.length, answers.length);
});

test("a page of the largest size is read, and a short page is not taken for the end", async (t) => {
  const large = Array.from({ length: 33 }, (_, n) => ({ id: `large-${n}`, payload: '"x'.repeat(87_000) }));
  const { read } = await startScript(t, page(...large), page(CAPTURE));
  assert.deepEqual(
    (await read()).map(({ id, payload }) => ({ id, payload })),
    [...large, CAPTURE],
  );
});

test("an event of a later type reaches the handler whole", async (t) => {
  const event = {
    id: "one",
    type: "capture.later",
    timestamp: "2100-01-01T00:00:00Z",
    data: { id: "two" },
    more: 1,
  };
  const { read } = await startScript(t, page(event));
  assert.deepEqual(await read({}, createCaptureEventReader), [event]);
});

test("a one-shot read saves a rotated token before it returns, and recovers it from a restored hub", async (t) => {
  let knowsSuccessor = false;
  const { calls, read, tokenFile } = await startScript(t, ({ url, token }) => {
    if (url.endsWith("/rotate")) {
      knowsSuccessor = true;
      return SUCCESSOR;
    }
    if (token === "service-secret") return [...page(), { "X-Token-Expires-In": "86400" }];
    return knowsSuccessor ? page() : [401];
  });
  await read({ serviceTokenStore: tokenFile });
  assert.match(readFileSync(tokenFile, "utf8"), /chub_svc_next/);
  knowsSuccessor = false;
  await read({ serviceTokenStore: tokenFile });
  assert.ok(knowsSuccessor);
  assert.equal(calls.at(-1).token, "chub_svc_next");
});

test("options that cannot work are refused at once", async (t) => {
  const { settings } = await startScript(t);
  for (const slip of [
    { cursorStore: undefined },
    { cursorStore: { load() {} } },
    { pageSize: 1001 },
    { onReset: "log" },
    { appId: "" },
  ]) {
    const message = new RegExp(`^${Object.keys(slip)[0]} `);
    assert.throws(() => createCaptureReader({ ...settings, ...slip }), { name: "TypeError", message });
  }
});
