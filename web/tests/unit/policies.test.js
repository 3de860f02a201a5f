// Cedar's verdicts, which must be the hub's.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { loadCedar } from "@fieldpass/agent/cedar";
import { parseBook } from "../../agent/dist/protocol/policy.js";
import { CEDAR_WASM, MAINTENANCE, PERMIT_ALL, vectors } from "../support/policies.js";

const judge = await loadCedar(readFileSync(CEDAR_WASM));

for (const { name, action, resource, context, ...expected } of vectors.cases) {
  test(`the shared vector: ${name}`, () => {
    const [principal, now] = [vectors.principals[expected.principal], Date.parse(expected.now)];
    const circumstances = { principal, now, isOnDevice: expected.on_device };
    const said = judge(MAINTENANCE, { action, resource, context }, circumstances);
    const { basis, policies, message = said.message } = expected;
    assert.deepEqual(said, { allowed: basis === "allowed", basis, policies, message });
  });
}

function ask(book, { resource = {}, context = {}, principal = {}, now = "2031-03-02T16:00:00.250Z" } = {}) {
  const circumstances = { principal, now: Date.parse(now), isOnDevice: true };
  return judge(parseBook(JSON.stringify(book)), { action: "read", resource, context }, circumstances);
}

const when = (condition) => `@id("p") permit (principal, action, resource) when { ${condition} };`;

test("an asker's facts cannot be Cedar's escapes", () => {
  const escapes = {
    __entity: { type: "User", id: "ana" },
    __extn: { fn: "datetime", arg: "2000-01-01" },
    __expr: "true",
  };
  for (const [name, value] of Object.entries(escapes)) {
    const [escape, text] = [{ [name]: value }, PERMIT_ALL];
    for (const of of ["resource", "context"]) {
      for (const [type, fact] of Object.entries({ text: escape, set: [escape] })) {
        const { message } = ask({ text, [of]: { fact: type } }, { [of]: { fact } });
        assert.equal(message, `This cannot be decided: ${of}.fact must be of the type ${type}.`);
      }
    }
    for (const target of [escape, { inner: escape }, { inner: [escape] }]) {
      const context = { ...escape, target, now: escape };
      const text = when('context.target == {} && context.now == datetime("2031-03-02T16:00:00.250Z")');
      assert.equal(ask({ text }, { context, resource: escape }).basis, "allowed");
    }
  }
});

test("the hour and the weekday are the plant's, and Monday is 1", () => {
  for (const [utc_offset_minutes, hour, weekday] of [
    [0, 16, 7],
    [480, 0, 1],
    [-570, 6, 7],
  ]) {
    const text = when(`context.hour == ${hour} && context.weekday == ${weekday}`);
    assert.equal(ask({ text, utc_offset_minutes }).basis, "allowed", text);
  }
});

test("a number is whole and exact", () => {
  const basis = (n, literal = n) =>
    ask({ text: when(`resource.n == ${literal}`), resource: { n: "number" } }, { resource: { n } }).basis;
  assert.deepEqual(
    [basis(2 ** 53 - 1), basis(1 - 2 ** 53), basis(-0, 0), basis(2 ** 53)],
    ["allowed", "allowed", "allowed", "undecidable"],
  );
});

test("a fact may have a name that every JavaScript object has", () => {
  const book = { text: when("!(resource has constructor)"), resource: { constructor: "text" } };
  assert.equal(ask(book).basis, "allowed");
  assert.equal(ask(book, { resource: { constructor: "x" } }).basis, "not_permitted");
});

test("a missing fact is named in Cedar's words", () => {
  assert.equal(
    ask({ text: when("resource.site == 1") }).message,
    'This cannot be decided: `Resource::"asked"` does not have the attribute `site`.',
  );
});

test("policies are named in order of code point, and the first message is given", () => {
  const forbid = (id, more = "") => `@id("${id}") ${more} forbid (principal, action, resource);`;
  const text = [
    forbid("😀", '@message("Last.")'),
    forbid("～", '@message("First.")'),
    forbid("__proto__"),
  ].join("");
  const { policies, message } = ask({ text });
  assert.deepEqual([policies, message], [["__proto__", "～", "😀"], "First."]);
  assert.equal(ask({ text: forbid("a") }).message, "A policy forbids this.");
  assert.equal(ask({ text: forbid("a", "@message") }).message, "");
});

test("policies that cannot be read throw, and the next are judged afresh", () => {
  for (const text of ["permit (", "permit (principal, action, resource);", PERMIT_ALL.repeat(2)]) {
    assert.equal(ask({ text: PERMIT_ALL }).allowed, true);
    assert.throws(() => ask({ text }), /end of input|no name|two policies/);
  }
});
