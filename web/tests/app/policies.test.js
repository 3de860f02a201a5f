// The operator app, where the app's policies judge its forms.

import assert from "node:assert/strict";
import { afterEach, test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { Operator, useAppSite } from "../support/operator.js";
import { cedarFiles, PERMIT_ALL } from "../support/policies.js";
import { storageOf, tools } from "../support/site.js";

const site = useAppSite();
const MESSAGE = "Take readings only for a work order.";
const BOOK = {
  text: `${PERMIT_ALL} @id("ordered") @message("${MESSAGE}")
    forbid (principal, action, resource) unless { resource has work_order && context.form == "reading" };`,
  resource: { work_order: "text" },
  context: { form: "text" },
  captures: { reading: "captures:write" },
};

const save = (book) => site.admin.call("PUT", "/apps/field/policies", book);
afterEach(() => save({ text: "" }));

const hasCedar = ({ page }) =>
  eventually(async () => {
    const stored = await page.evaluate(async () => {
      const requests = await (await caches.open((await caches.keys())[0])).keys();
      return requests.map(({ url }) => url);
    });
    assert.ok(stored.some((url) => url.endsWith(".wasm")));
  });

async function isWarnedOfAReading(me) {
  await me.press("Plant reading");
  await me.choose("Boiler");
  await me.type("Pressure", "1");
  await me.press("Submit");
  await me.page.getByRole("alert").getByText(MESSAGE).waitFor();
}

test("Cedar comes only with policies, and then warns offline of a capture that can still be saved", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  const [{ page }, cedar] = [me, cedarFiles(site)];
  await me.reading("1");
  await eventually(async () => assert.equal((await site.delivered(me.device)).length, 1));
  assert.deepEqual(site.proxy.seen(cedar), []);

  await save(BOOK);
  await me.tab("Queue");
  await me.press("Sync now");
  await hasCedar(me);
  const sizes = site.proxy.seen(cedar).map(({ reply }) => reply.body.length);
  t.diagnostic(`Cedar, as served: ${sizes.join(" + ")} bytes`);
  await me.hasCheckedForUpdate();
  const regainSignal = await me.loseSignal();
  await (await tools(page)).send("Network.clearBrowserCache");
  await page.goto(site.app);

  await me.press("Read the boiler gauges");
  await me.type("Pressure", "2");
  await me.submit();
  await isWarnedOfAReading(me);
  await me.sees("It will be held for review.");
  await me.inspect("will-be-held");
  await me.type("Pressure", "3");
  await page.getByText(MESSAGE).waitFor({ state: "detached" });
  await me.press("Melayu");
  await me.press("Hantar");
  await me.sees("Ia akan ditahan untuk semakan.");
  await me.press("Simpan untuk semakan");
  await me.sees("Disimpan dalam telefon ini.");
  await me.press("English");

  await regainSignal();
  await me.tab("Queue");
  await me.queueShows("Held", "Delivered", "Delivered");
  assert.deepEqual(
    (await site.held(me.device)).map(({ reason }) => reason),
    ["refused_by_policy"],
  );
  await site.revoke(me.device);
  await eventually(async () => assert.deepEqual(await storageOf(page), []));
});

test("a download of Cedar that hangs or fails holds up no capture, and is tried again", async (t) => {
  await save(BOOK);
  const mend = site.proxy.on(cedarFiles(site), ({ ended }) => ended);
  const me = await Operator.atWork(site, await site.context(t));
  await eventually(() => assert.notEqual(site.proxy.seen(cedarFiles(site)).length, 0));
  await me.reading("1");
  await me.tab("Queue");
  await me.queueShows("Held");

  mend();
  for (const { drop } of site.proxy.seen(cedarFiles(site))) drop();
  await eventually(async () => {
    await me.press("Sync now");
    assert.ok(site.proxy.seen(/\.wasm/).some(({ reply }) => reply));
  });
  await hasCedar(me);
  await me.tab("Work");
  await isWarnedOfAReading(me);
});

test("an update that is taken up with no signal still has Cedar", async (t) => {
  await save(BOOK);
  const me = await Operator.atWork(site, await site.context(t));
  await hasCedar(me);
  await me.hasCheckedForUpdate();
  await me.isOfferedRelease(t, 2);
  await me.loseSignal();
  await me.press("Update now");
  await me.page.waitForFunction(() => globalThis.release === 2);
  await isWarnedOfAReading(me);
});
