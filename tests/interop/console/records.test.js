// Records, alerts and webhooks, on the demo's sample.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { OWNER } from "@fieldpass/test-kit";
import {
  button,
  capture,
  checkBoth,
  fill,
  go,
  link,
  OP1,
  PHONE,
  phoneOf,
  press,
  pressTwice,
  row,
  sees,
  signIn,
  startDemo,
  submit,
  using,
} from "./support.js";

const HEAD = "head.north@example.com";

// Started twice with the flag, to show that the sample is added once.
const world = using(async (scope) => {
  const demo = await startDemo(scope);
  demo.hub.args.push("--sample");
  for (let start = 0; start < 2; start++) {
    await demo.hub.stop();
    await demo.hub.start();
  }
  return demo;
});

/** Answers with each status in turn, and then with the last. */
async function receiver(t, ...statuses) {
  const bodies = [];
  const server = createServer(async (request, response) => {
    bodies.push(JSON.parse(Buffer.concat(await request.toArray())));
    response.writeHead(statuses.length > 1 ? statuses.shift() : statuses[0]).end();
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close());
  return { bodies, url: `http://127.0.0.1:${server.address().port}/hook` };
}

test("a Plant Head filters the records, and amends the one that the photo contradicts", async (t) => {
  const page = await signIn(t, world, HEAD);
  await go(page, "Records");
  await checkBoth(page, "records");
  await press(link(page, "Yesterday"));
  assert.deepEqual(
    [await row(page, "Plant reading").count(), await row(page, "Hazard report").count()],
    [9, 1],
  );
  await fill(page.getByRole("main"), { Text: "stop work" });
  await press(button(page, "Show"));
  assert.equal(await page.locator("tbody tr").count(), 1);
  await page.goBack();
  assert.equal(await page.locator("tbody tr").count(), 10);
  await press(row(page, "Hazard report").getByRole("link"));
  await press(page.locator("a.back"));
  assert.equal(await page.locator("tbody tr").count(), 10);

  await page.goto("/console/records/chart");
  await checkBoth(page, "records-chart");
  await press(row(page, "Boiler").getByRole("link", { name: /^1\d\d kPa/ }));
  const photo = page.getByRole("img", { name: "Photo of the gauge" });
  await photo.scrollIntoViewIfNeeded();
  assert.equal(await photo.evaluate(async (image) => (await image.decode(), image.naturalWidth)), 400);
  await checkBoth(page, "record");
  const other = await signIn(t, world, OWNER, undefined, new URL(page.url()).pathname);

  await press(link(page, "Amend"));
  await checkBoth(page, "record-amend");
  await fill(page, { Pressure: "1850", "Why you": "The photo shows 1,850" });
  await pressTwice(button(page, "Save the correction"));
  await sees(page, "1850 kPa");
  assert.equal(await row(page, "Corrected by Plant Head, North in the console").count(), 1);
  await photo.waitFor();
  await checkBoth(page, "record-amended");
  await press(button(other, "Approve"));
  await sees(other, "Another version has replaced this one");
});

test("an Owner charts every plant, counts choices, and finds the exports", async (t) => {
  const page = await signIn(t, world, OWNER);
  await page.goto("/console/records/chart");
  await fill(page.getByRole("main"), {
    Answer: { label: "Temperature" },
    "Split by": { label: "Plant" },
    Text: "compressor",
  });
  await press(button(page, "Show"));
  assert.equal((await page.locator(".plot .s2 .line").getAttribute("d")).match(/M/g).length, 2);
  await checkBoth(page, "records-gap");
  await page.goto("/console/records/chart?form=hazard&answer=severity&split=:plant");
  assert.deepEqual(await row(page, "Stop work now").locator("strong").allTextContents(), ["1", "0"]);
  await checkBoth(page, "records-counts");
  await press(link(page, "Export"));
  await Promise.all([page.waitForEvent("download"), link(page, "Download Excel workbook").click()]);
  await sees(page, "Complete");
  await checkBoth(page, "records-export");
});

test("a Plant Head acknowledges the severe hazard on a phone, and sets a threshold", async (t) => {
  const page = await signIn(t, world, HEAD, PHONE);
  await press(link(page, "1 alert to acknowledge"));
  await checkBoth(page, "alerts");
  await fill(page, { "Select all": true, "What is being done": "A new seal is on order" });
  await pressTwice(button(page, "Acknowledge"));
  await sees(page, "1 alert acknowledged.");
  await press(link(page, "Acknowledged"));
  await press(row(page, "A new seal is on order").getByRole("link"));
  await link(page, "Open a map").waitFor();
  await checkBoth(page, "record-hazard");

  await page.goto("/console/records/thresholds?form=reading");
  await link(page, "On a number").click();
  await submit(page, { "Tell us when it is\\s*Above": { label: "Below" }, Limit: "500" }, "Add");
  await row(page, "Plant reading: Pressure is below 500 kPa").waitFor();
  await checkBoth(page, "records-thresholds");
});

test("held work has its buttons on a phone's first screen, however long the capture is", async (t) => {
  const lost = await phoneOf(world, OP1, "Tank farm 1");
  for (let count = 0; count < 3; count++)
    await capture(lost, Object.fromEntries(Array.from({ length: 200 }, (_, n) => [`gauge_${n}`, n])));
  await world.admin.call("POST", `/devices/${lost.deviceId}/revoke`, { reason: "Lost" });
  await lost.json("sync");
  const page = await signIn(t, world, HEAD, PHONE, "/console/held");
  const isOnFirstScreen = async () => {
    const { y, height } = await button(page, "Release to the app").boundingBox();
    return y + height <= PHONE.viewport.height;
  };
  assert.ok(await isOnFirstScreen());
  await checkBoth(page, "held-list");
  await press(link(page, "Plant reading 1"));
  assert.ok(await isOnFirstScreen());
});

test("IT tests a webhook and a Slack channel, and replays what failed", async (t) => {
  const [hook, slack] = [await receiver(t, 500, 204), await receiver(t, 200)];
  const page = await signIn(t, world, OWNER, undefined, "/console/apps/field/webhooks");
  await link(page, "Add a webhook").click();
  await submit(page, { URL: hook.url }, "Add", pressTwice);
  assert.match(await page.getByLabel("The secret").inputValue(), /^whsec_/);
  await press(button(page, "Send a test"));
  await row(page, "It answered 500").waitFor();
  await checkBoth(page, "webhook");
  await press(row(page, "webhook.test").getByRole("button", { name: "Replay" }));
  await row(page, /Delivered.*Try 2/s).waitFor();
  assert.deepEqual(
    hook.bodies.map(({ type }) => type),
    ["webhook.test", "webhook.test"],
  );
  await page.goto("/console/apps/field/webhooks");
  assert.equal(await row(page, hook.url).count(), 1);
  await checkBoth(page, "webhooks");

  await page.goto("/console/alerts/channels");
  await link(page, "Add a channel").click();
  await submit(
    page,
    { Plant: { label: "South plant" }, Service: { label: "Slack" }, Address: slack.url },
    "Add",
  );
  await press(button(page, "Test"));
  assert.equal(slack.bodies[0].text, "South plant: a test from Fieldpass");
  await checkBoth(page, "channels");
});
