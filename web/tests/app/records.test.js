// A plant's own loop, from the operator's phone to the Plant Head's console and back.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import {
  check,
  go,
  link,
  press,
  pressTwice,
  row,
  sees,
  signIn,
  submit,
} from "../../../tests/interop/console/support.js";
import { Operator, useAppSite } from "../support/operator.js";

const site = useAppSite({ hubArgs: ["--sample"] });

test("a reading is mistyped offline, spotted on the chart, sent back, amended and exported", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  const delivered = (count) =>
    eventually(async () => assert.equal((await site.delivered(me.device)).length, count));
  let regainSignal = await me.loseSignal();
  await me.press("Read the compressor");
  await me.type("Pressure", "7,6");
  await me.submit();
  await regainSignal();
  await delivered(1);

  const world = { hub: { issuer: site.hub }, browser: site.browser };
  const head = await signIn(t, world, "head.north@example.com");
  await go(head, "Records");
  await press(link(head, "Chart"));
  await check(head, "story-chart");
  const lowest = await head.locator("circle").evaluateAll((dots) => {
    const heights = dots.map((dot) => dot.getBoundingClientRect().y);
    return heights.indexOf(Math.max(...heights));
  });
  await press(head.locator("circle").nth(lowest));
  await sees(head, "7.6 kPa");
  await sees(head, "N-103");
  const mistyped = head.url();
  await link(head, "Send back").click();
  await submit(head, { Comment: "The compressor runs near 760. Please check." }, "Send back", pressTwice);
  await sees(head, "Sent back by Plant Head, North");
  assert.equal(await row(head, "Sent back by").count(), 1);

  await me.tab("Work");
  await me.sees("The compressor runs near 760. Please check.");
  regainSignal = await me.loseSignal();
  await me.correct({ Pressure: "760" }, "Typing mistake");
  await regainSignal();
  await delivered(2);

  await head.goto(mistyped);
  await press(link(head, "Open the newest"));
  await row(head, /Typing mistake.*Pressure: 7\.6 kPa.*760 kPa/s).waitFor();
  await press(head.getByRole("button", { name: "Approve" }));
  await check(head, "story-record");
  const corrected = new URL(head.url()).pathname.split("/").at(-1);

  await go(head, "Records");
  await press(link(head, "Chart"));
  assert.doesNotMatch(await row(head, "Air compressor").textContent(), /7\.6 kPa/);
  await press(link(head, "Export"));
  const [download] = await Promise.all([head.waitForEvent("download"), link(head, "Download CSV").click()]);
  const lines = readFileSync(await download.path(), "utf8").split("\r\n");
  const [exported, ...others] = lines.filter((line) => line.includes("N-103"));
  assert.match(exported, new RegExp(`^"${corrected}",.*,760,.*"approved",.*"Typing mistake"`));
  assert.deepEqual(others, []);
  assert.ok(lines.length > 100 && !lines.some((line) => line.includes('"south"')));
  await sees(head, "Complete");
});
