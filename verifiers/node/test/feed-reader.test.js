// The feed readers, with the real hub and the real agent.

import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Admin, binary, Browser, eventually, Process } from "@fieldpass/test-kit";
import { createCaptureEventReader, createCaptureReader } from "@fieldpass/verifier";
import { scopeUntil, startDemo } from "./support.js";

const scope = scopeUntil(after);
const demo = await startDemo(scope);
const newFile = () => join(scope.folder(), "cursor");
const idsOf = (items) => items.map(({ id }) => id);
const optionsFor = (cursorStore, more) => ({ ...demo.options("field"), cursorStore, onError() {}, ...more });
const readerOf = (cursorStore, more) => createCaptureReader(optionsFor(cursorStore, more));
const eventReaderOf = (cursorStore, more) => createCaptureEventReader(optionsFor(cursorStore, more));

/** Gives a function that captures each JSON text as it is, syncs, and gives their ids. */
async function enrolPhone() {
  const folder = scope.folder();
  const flags = ["--dir", join(folder, "agent"), "--key-file", join(folder, "keys"), "--json"];
  const run = async (args, input) =>
    JSON.parse(await new Process(binary("fieldpass-agent"), [...flags, ...args], {}, input).succeeded());
  const { link } = await demo.admin.call("POST", "/enrollments", {
    app: "field",
    plant: "north",
    label: "Phone",
  });
  await run(["enroll", link]);
  const { url } = await run(["login", "--begin", "--hint", "op1.north@example.com"]);
  const arrival = await new Browser().reach(url, new URL(url).searchParams.get("redirect_uri"));
  await run(["login", "--finish", arrival.href]);
  return async (...payloads) => {
    const ids = [];
    for (const payload of payloads) ids.push((await run(["capture", "reading"], payload)).id);
    await run(["sync"]);
    return ids;
  };
}

const deliver = await enrolPhone();
const head = await Admin.signIn(demo.hub.issuer, "head.north@example.com");
const approve = (id) => head.call("POST", `/captures/${id}/review`, { state: "approved" });

async function unread(reader) {
  const items = [];
  await reader.catchUp((page) => items.push(...page));
  return items;
}

/** A cursor file at the end of a feed, so that a test sees only its own items. */
async function fileAtEnd(open = readerOf) {
  const file = newFile();
  await unread(open(file));
  return file;
}

test("a restarted reader resumes from its file", async () => {
  const file = await fileAtEnd();
  const ids = await deliver("1", "2", "3");
  const pages = [];
  await readerOf(file, { pageSize: 2 }).catchUp((page) => pages.push(idsOf(page)));
  assert.deepEqual(pages, [ids.slice(0, 2), ids.slice(2)]);
  const later = await deliver("4");
  assert.deepEqual(idsOf(await unread(readerOf(file))), later);
  assert.deepEqual(readdirSync(dirname(file)), ["cursor"]);
});

test("a page comes again if the handler or the app's own store fails", async () => {
  const fault = new Error("the database is down");
  let text = null;
  let canSave = true;
  const save = async (next) => (canSave ? (text = next) : Promise.reject(fault));
  const reader = readerOf({ load: async () => text, save }, { pageSize: 1 });
  await unread(reader);
  const [, second] = await deliver("1", "2");
  await assert.rejects(
    reader.follow(async ([{ id }]) => assert.notEqual(id, second, fault)),
    fault,
  );
  canSave = false;
  await assert.rejects(unread(reader), fault);
  canSave = true;
  assert.deepEqual(idsOf(await unread(reader)), [second]);
});

test("hostile payloads arrive exactly, and do not stop the reader", async () => {
  const file = await fileAtEnd();
  const digits = "7".repeat(5000);
  const inexact = [
    "9007199254740993",
    "0.1234567890123456789",
    "1e999",
    "-1e-999",
    "1e99999999999999999999",
    digits,
  ];
  const cases = [
    [`[${inexact.join(", ")}]`, inexact],
    ["[4.20,\n 1E2, -0.0, 9007199254740991, 0.30000000000000004]", [4.2, 100, -0, 2 ** 53 - 1, 0.1 + 0.2]],
    [
      String.raw`{"payload": "\"}],:\\", "\ud800": "é 1e999\u0000"}`,
      { payload: '"}],:\\', "\ud800": "é 1e999\0" },
    ],
    ['{"__proto__": {"admin": true}}', { ["__proto__"]: { admin: true } }],
    ["[".repeat(64) + "]".repeat(64), Array.from({ length: 63 }).reduce((inner) => [inner], [])],
    ["null", null],
  ];
  await deliver(...cases.map(([text]) => text));
  const captures = await unread(readerOf(file));
  assert.deepEqual(
    captures.map((capture) => [capture.payload_text, capture.payload]),
    cases,
  );
});

test("a review is an event, and a reviewer's correction is a capture with no device", async () => {
  const [approved, wrong] = await deliver('{"bar": 4}', '{"bar": 50}');
  const [captures, events] = [await fileAtEnd(), await fileAtEnd(eventReaderOf)];
  const stop = new AbortController();
  const heard = [];
  const hear = (page) => {
    heard.push(...page.map(({ type, data }) => [type, data.id, data.state]));
    stop.abort();
  };
  const following = eventReaderOf(events).follow(hear, { signal: stop.signal });
  await approve(approved);
  await following;
  assert.deepEqual(heard, [["capture.reviewed", approved, "approved"]]);
  assert.deepEqual(await unread(eventReaderOf(events)), [], "a stop in the handler still saves the cursor");

  await head.call("POST", `/captures/${wrong}/amend`, { payload: { bar: 5 }, reason: "A slip" });
  const [{ amends, amendment, device_id, payload }] = await unread(readerOf(captures));
  assert.deepEqual(
    [amends, amendment, device_id, payload],
    [wrong, { reason: "A slip", withdraws: false }, null, { bar: 5 }],
  );
});

test("a follower outlasts an outage, and a stop does not wait for its long poll", async (t) => {
  const [errors, seen, stop] = [[], [], new AbortController()];
  t.after(() => stop.abort());
  const reader = readerOf(await fileAtEnd(), { onError: (error) => errors.push(error.message) });
  const following = reader.follow((page) => seen.push(...idsOf(page)), { signal: stop.signal });
  await assert.rejects(unread(reader), /already reading/);
  await demo.hub.stop();
  await eventually(() => assert.match(errors.join(), /cannot reach/));
  await assert.rejects(readerOf(newFile()).catchUp(assert.fail, { giveUpAfterSeconds: 0.2 }), {
    code: "hub_unavailable",
  });
  await demo.hub.start();
  const ids = await deliver("1");
  await eventually(() => assert.deepEqual(seen, ids));
  await sleep(200);
  const stoppedAt = performance.now();
  stop.abort();
  await following;
  assert.ok(performance.now() - stoppedAt < 5000);
});

test("a refused token is thrown, and not tried for ever", async () => {
  for (const serviceToken of ["chub_svc_wrong", demo.options("portal").serviceToken]) {
    for (const serviceTokenStore of [undefined, newFile()]) {
      const reader = readerOf(newFile(), { serviceToken, serviceTokenStore });
      await assert.rejects(reader.follow(assert.fail), { name: "FeedError", code: "token_refused" });
    }
  }
});

test("a bad cursor file is named in the error, and left as it is", async () => {
  const file = await fileAtEnd();
  const good = JSON.parse(readFileSync(file, "utf8"));
  for (const [text, fault] of [
    ["", "is corrupt"],
    ['{"version":1,"app', "is corrupt"],
    [JSON.stringify({ ...good, feed: "capture-events" }), "is for field/capture-events"],
    [JSON.stringify({ ...good, cursor: "nonsense" }), "is not one that the hub gave"],
  ]) {
    writeFileSync(file, text);
    await assert.rejects(unread(readerOf(file)), {
      code: "bad_cursor",
      message: new RegExp(`${file} ${fault}`),
    });
    assert.equal(readFileSync(file, "utf8"), text);
  }
});

// It is last, since the restore undoes what the shared phone has sent.
test("after a restore the app is told why, and both feeds are read again from the start", async () => {
  const [kept] = await deliver("1");
  const backup = newFile();
  await demo.hub.command("backup", backup);
  const before = [await unread(readerOf(newFile())), await unread(eventReaderOf(newFile()))];
  await deliver("2");
  await approve(kept);
  const files = [await fileAtEnd(), await fileAtEnd(eventReaderOf)];
  await demo.hub.stop();
  await demo.hub.command("restore", backup);
  await demo.hub.start();

  for (const [index, open] of [readerOf, eventReaderOf].entries()) {
    const fault = new Error("nobody could be told");
    await assert.rejects(unread(open(files[index], { onReset: () => Promise.reject(fault) })), fault);
    const reasons = [];
    const reader = open(files[index], { onReset: (reason) => reasons.push(reason) });
    assert.deepEqual(await unread(reader), before[index]);
    assert.deepEqual(await unread(reader), []);
    assert.equal(reasons.length, 1);
    assert.match(reasons[0], /before the hub was restored/);
  }
});
