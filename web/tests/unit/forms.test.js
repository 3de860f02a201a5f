// The app's rules for numbers, answers and documents.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import * as esbuild from "esbuild";

const contents = ["forms/numbers", "forms/answers", "forms/documents", "forms/recorded", "i18n/en", "i18n/ms"]
  .map((name) => `export * from "../../app/src/${name}.ts";`)
  .join("");
const { outputFiles } = await esbuild.build({
  stdin: { contents, resolveDir: import.meta.dirname },
  bundle: true,
  format: "esm",
  write: false,
});
const { parseNumber, collect, readCatalogue, formOf, prefill, answerTo, en, ms } = await import(
  `data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`
);

const DEMO = JSON.parse(
  readFileSync(new URL("../../../server/src/fronts/demo/documents.json", import.meta.url)),
);
const catalogueOf = (documents) =>
  readCatalogue({ read: (name) => documents.filter(({ collection }) => collection === name) });

test("a number may have a decimal comma or point, and grouped thousands", () => {
  const read = {
    ...{
      "12,5": 12.5,
      12.5: 12.5,
      ",5": 0.5,
      "7,": 7,
      " -3,25 ": -3.25,
      "−4": -4,
      "+4": 4,
      "-0": 0,
      "007": 7,
    },
    ...{ "0,125": 0.125, "1.250": 1.25, "1,2500": 1.25, "1234,567": 1234.567, "１２，５": 12.5 },
    ...{ "1,234.5": 1234.5, "1.234,5": 1234.5, "1 234,5": 1234.5, "1\u00a0234": 1234, "1,234,567": 1234567 },
  };
  for (const [typed, value] of Object.entries(read)) assert.equal(parseNumber(typed)?.value, value, typed);
});

test("a number that could mean two things is asked about, and nonsense is refused", () => {
  assert.deepEqual(parseNumber("-1,250"), { either: ["-1250", "-1.250"] });
  for (const typed of [
    "",
    "-",
    ".",
    "1,2,3",
    "12,34.5",
    "1.2.3",
    "1 2",
    "1e3",
    "0x10",
    "Infinity",
    "12 kPa",
    "--1",
    "2²",
    "½",
    "1".repeat(16),
  ]) {
    assert.equal(parseNumber(typed), undefined, typed);
  }
});

test("each field's rule is checked, and an answer that no longer fits its form counts as none", async () => {
  const [reading] = (await catalogueOf(DEMO)).forms;
  const faultsOf = (answers) =>
    [...collect(reading, new Map(Object.entries(answers)), new Map()).faults.values()].map((say) => say(en));
  assert.deepEqual(faultsOf({ asset: "retired", pressure_kpa: " " }), ["Choose one.", "Enter a number."]);
  assert.deepEqual(faultsOf({ asset: "boiler", pressure_kpa: "-0,1", temperature_c: "1,25" }), [
    "It must be at least 0.",
    "Use at most 1 decimal place.",
  ]);
  assert.deepEqual(faultsOf({ asset: "boiler", pressure_kpa: "5000", temperature_c: "-40,00" }), []);
});

test("the demo's documents fit the format, and one that does not is named without hiding the rest", async () => {
  const [{ body }] = DEMO;
  const [choice, number] = body.fields;
  const broken = [
    null,
    { ...body, kind: "a b" },
    ...[
      [choice, choice],
      [{ ...choice, options: [] }],
      [{ ...number, min: 9, max: 1 }],
      [{ ...number, name: "__proto__" }],
    ].map((fields) => ({ ...body, fields })),
  ];
  const { forms, orders, faults } = await catalogueOf([
    ...DEMO,
    ...broken.map((body, key) => ({ collection: "forms", key, body })),
  ]);
  assert.deepEqual([forms.map(({ key }) => key), orders.length], [["reading", "hazard"], 5]);
  assert.deepEqual(
    faults.map(({ cause }) => cause.split(":")[0]),
    ["body", "kind", "fields", "fields.0.options", "fields", "fields.0.name"],
  );
  for (const order of orders) assert.ok(forms.some(({ key }) => key === order.form));
});

test("both languages explain every reason that the hub holds a capture for, or refuses a sign-in for", () => {
  const api = readFileSync(new URL("../../../docs/api.md", import.meta.url), "utf8");
  const codes = (heading) => {
    const rows = api
      .split(`\n${heading}\n`)[1]
      .split("\n#")[0]
      .split("\n")
      .filter((line) => line.startsWith("|"))
      .slice(2);
    return rows.flatMap((row) => row.split("|")[1].match(/\w+/g));
  };
  const [holds, denials] = [codes("### Quarantine"), codes("### The gate")];
  assert.ok(holds.length > 10 && denials.length > 10);
  assert.deepEqual(
    holds.filter((code) => !en.holds[code] || !ms.holds[code]),
    [],
  );
  assert.deepEqual(
    [...denials, ...Object.keys(en.reasons)].filter((code) => !ms.reasons[code]),
    [],
  );
});

test("the time left is rounded down", () => {
  assert.deepEqual([59, 3599, 3600, 86_399, 86_400, 604_799].map(en.duration), [
    "0 min",
    "59 min",
    "1 h",
    "23 h 59 min",
    "1 d",
    "6 d 23 h",
  ]);
});

test("a correction loses no answer, whether its form has changed or gone", async () => {
  const { forms } = await catalogueOf(DEMO);
  const values = {
    ...{ asset: "turbine", pressure_kpa: 1e-7, temperature_c: "warm", gauge: "gauge.jpg" },
    ...{ flow: 3, isOpen: true, where: { latitude: 1, longitude: 2, accuracy_m: 3 } },
  };
  const capture = { kind: "reading", payload: { form: "reading", version: 7, values } };
  const otherKind = forms.map((form) => ({ ...form, kind: "other" }));
  for (const [published, version] of [
    [forms, 1],
    [[], 7],
    [otherKind, 7],
  ]) {
    const form = formOf(capture, published);
    const { given, rest } = prefill(form, values);
    const collected = collect(form, new Map(Object.entries(given)), new Map());
    assert.deepEqual(
      [{ ...rest, ...collected.values }, collected.attachments, collected.faults.size, form.version],
      [values, [], 0, version],
    );
    assert.deepEqual([given.flow, given.gauge], ["3", { kept: "gauge.jpg" }]);
  }
});

test("a work order's answer is its newest version that still stands", () => {
  const tag = JSON.stringify({ order: "N-1" });
  const answerAmong = (...recent) =>
    answerTo(
      "N-1",
      recent.map((capture) => ({ tag, ...capture })),
    )?.id;
  const original = { id: "a", state: "delivered" };
  const replaced = { ...original, amendedBy: "b" };
  const correction = { id: "b", amends: "a", state: "queued" };
  const withdrawal = { ...correction, withdraws: true };
  assert.equal(answerAmong(correction, replaced), "b");
  assert.equal(answerAmong({ ...correction, state: "discarded" }, original), "a");
  assert.equal(answerAmong(withdrawal, replaced), undefined);
  assert.equal(answerAmong({ ...withdrawal, state: "held" }, replaced), "b");
  assert.equal(answerAmong(withdrawal, replaced, { id: "earlier", state: "delivered" }), "earlier");
});
