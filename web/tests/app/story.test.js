// The app as `make demo` serves it, on the hub's own host.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { Operator, useAppSite } from "../support/operator.js";
import { dumpOf, HOUR, shiftClock, storageOf } from "../support/site.js";

const site = useAppSite({ ownHost: false });
const PLACE = { latitude: 4.597512, longitude: 101.090123, accuracy: 8 };

test("the whole story: enrol, sign in, work offline, deliver, hand over, be revoked, and leave nothing", async (t) => {
  const context = await site.context(t, { geolocation: PLACE, permissions: ["geolocation"] });
  const me = await Operator.open(site, context, await site.link());
  const { page } = me;
  await me.sees("This link works once");
  await me.inspect("enrol");
  assert.deepEqual(await site.devices(), []);
  await me.enrol();
  assert.equal(page.url(), site.app);
  await me.inspect("sign-in");
  await me.signIn("op1.north@example.com");
  await me.sees("Can stay offline 6 d 23 h");
  await me.sees("Online");
  assert.equal(await page.getByText("Inspect the tank walkway").count(), 0);
  await me.isStored();
  await me.hasCheckedForUpdate();

  let regainSignal = await me.loseSignal();
  await me.sees(/^Offline$/);
  await me.press("Read the boiler gauges");
  await me.type("Pressure", "101,5");
  await me.type("Temperature", "12.5");
  await me.press("Change the sign");
  await page.evaluate(() => scrollTo(0, 0));
  await me.inspect("reading");
  await me.submit();
  await me.press("Hazard report");
  await me.choose("Leak or spill");
  await me.choose("Stop work now");
  await me.type("Describe it", "Injap <b>bocor</b> é");
  await me.photograph();
  await me.press("Add my location");
  await me.sees("4.597512, 101.090123 (±8 m)");
  await me.inspect("hazard");
  await me.submit();
  await page.reload();
  await me.sees("Queued");
  await me.inspect("work");
  await me.tab("Queue");
  await me.queueShows("Queued", "Queued");
  await me.inspect("queue");

  await regainSignal();
  await me.queueShows("Delivered", "Delivered");
  const [reading, hazard] = await site.delivered(me.device);
  const values = { asset: "boiler", pressure_kpa: 101.5, temperature_c: -12.5 };
  assert.deepEqual(
    [reading.kind, reading.payload],
    ["reading", { form: "reading", version: 1, work_order: "N-101", values }],
  );
  assert.deepEqual(hazard.payload.values, {
    ...{ hazard: "leak", severity: "high", description: "Injap <b>bocor</b> é", photo: "photo.jpg" },
    location: { latitude: PLACE.latitude, longitude: PLACE.longitude, accuracy_m: 8 },
  });
  const photo = [...(await site.download(hazard.attachments[0]))];
  const size = (bytes) =>
    createImageBitmap(new Blob([Uint8Array.from(bytes)])).then(({ width, height }) => [width, height]);
  assert.deepEqual(await page.evaluate(size, photo), [1600, 1067]);

  await me.tab("Shift");
  await me.press("Hand over the shift");
  await me.inspect("shift");
  await page.getByRole("alert").getByRole("button").click();
  await me.signIn("op2.north@example.com");
  await me.press("Melayu");
  await me.press("English");

  regainSignal = await me.loseSignal();
  await me.reading("99");
  await site.revoke(me.device);
  assert.equal((await storageOf(page)).length, 5);
  await regainSignal();
  await me.sees("It has handed in its work and erased itself");
  await me.inspect("wiped");
  const held = (await site.held(me.device)).map(({ reason, operator }) => [reason, operator.email]);
  assert.deepEqual(
    [held, await site.standing(me.device)],
    [[["device_revoked", "op2.north@example.com"]], "wiped"],
  );
  await eventually(async () => assert.deepEqual(await storageOf(page), []));

  // The same page can enrol again, and is then ready for no signal again.
  await me.type("Or paste the link", await site.link());
  await me.enrol();
  await eventually(async () => assert.equal((await storageOf(page)).length, 4));
});

test("a connected phone that is revoked erases itself with nobody touching it, in every tab", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  await me.hasCheckedForUpdate();
  const other = await Operator.open(site, me.context);
  await other.press("Plant reading");
  await other.type("Notes", "half done");
  await other.sees("Draft saved");
  await site.revoke(me.device);
  for (const tab of [me, other]) await tab.sees("It has handed in its work and erased itself");
  await eventually(async () => assert.deepEqual(await storageOf(me.page), []));
  assert.equal(await me.page.getByText("The browser cleared").count(), 0);
});

test("a half-filled form survives a reload, sealed, and only its author gets it back", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  const { page } = me;
  await me.tab("Shift");
  await me.press("Choose a PIN");
  await me.type("New PIN", "2468");
  await me.type("The same again", "2469");
  await me.press("Save PIN");
  await me.sees("The two PINs differ.");
  await me.inspect("choose-pin");
  await me.type("The same again", "2468");
  await me.press("Save PIN");
  await me.press("Plant reading");
  await me.choose("Feed pump");
  await me.type("Pressure", "7,");
  await page.getByLabel("Notes").pressSequentially("a faint rattle");
  await me.photograph();
  await me.sees("Draft saved");
  const isRestored = async () => {
    await page.locator("img").waitFor();
    const boxes = await Promise.all(
      ["Pressure", "Notes"].map((label) => page.getByLabel(label).inputValue()),
    );
    assert.deepEqual(
      [...boxes, await page.getByLabel("Feed pump").isChecked()],
      ["7,", "a faint rattle", true],
    );
  };
  await page.reload();
  await isRestored();
  const { drafts } = await dumpOf(page);
  assert.deepEqual([drafts.length, /rattle|reading|JFIF/.test(drafts.join())], [2, false]);

  await me.press("Back");
  await me.tab("Shift");
  await me.press("Hand over the shift");
  await me.sees("Who is working?");
  await me.inspect("who");
  await me.signIn("op2.north@example.com", "Sign in as someone else");
  await me.press("Plant reading");
  assert.equal(await page.getByLabel("Notes").inputValue(), "");

  // Taking the phone back needs no signal, and neither does the code that checks the PIN.
  const regainSignal = await me.loseSignal();
  await page.reload();
  await me.press("Back");
  await me.tab("Shift");
  await me.press("Hand over the shift");
  await page.getByRole("alert").getByRole("button").click();
  await me.press("Sign in as someone else");
  await me.sees("This needs a signal");
  await me.press("Operator 1, North");
  await me.type("Enter your PIN", "1111");
  await me.press("Unlock");
  await me.sees("Wrong PIN. Tries left: 4.");
  await me.inspect("pin");
  await me.type("Enter your PIN", "2468");
  await me.press("Unlock");
  await me.press(/Plant reading.*Draft/);
  await isRestored();
  await page.getByRole("button", { name: "Submit" }).dblclick();
  await regainSignal();
  await eventually(async () => assert.equal((await site.delivered(me.device)).length, 1));
  const stored = await dumpOf(page);
  assert.deepEqual([stored.drafts, stored.captures.length], [[], 1]);
});

test("the app speaks Malay, says what is wrong with a form, and shows a backend's text as text", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  const { page } = me;
  await site.publish(site.field, "forms/broken", {
    kind: "x",
    title: "Broken",
    fields: [{ type: "signature" }],
  });
  await site.publish(site.field, "work_orders/N 1%2F2", {
    title: "<img src=x> & co",
    details: "No form for this.",
  });
  t.after(() => site.backend(site.field, "DELETE", "collections/forms/broken"));
  await me.sees("forms/broken cannot be shown");
  await me.press("<img src=x> & co");
  await me.sees("No form for this.");
  await me.press("Back");

  await me.press("Melayu");
  await me.sees("Baki luar talian 6 hari 23 jam");
  await eventually(async () => assert.match(String((await dumpOf(page, "fieldpass-app")).settings), /ms/));
  await page.reload();
  await me.sees("Arahan kerja");
  await me.inspect("work-ms");
  assert.equal(await page.locator("html").getAttribute("lang"), "ms");
  await me.press("Bacaan loji");
  await me.type("Tekanan", "1,250");
  await me.type("Suhu", "700");
  await me.press("Hantar");
  await me.sees("Pilih satu.");
  assert.deepEqual(await page.locator(".fault").allTextContents(), [
    "Pilih satu.",
    "Yang manakah maksud anda?",
    "Nilainya tidak boleh melebihi 600.",
  ]);
  await me.inspect("faults-ms");
  await me.choose("Dandang");
  await me.press("1250");
  await me.type("Suhu", "");
  await me.press("Hantar");
  await eventually(async () =>
    assert.deepEqual((await site.delivered(me.device))[0].payload.values, {
      asset: "boiler",
      pressure_kpa: 1250,
    }),
  );

  const fresh = await Operator.open(site, await site.context(t, { locale: "ms-MY" }));
  await fresh.sees("Daftarkan telefon ini");
});

test("an idle lock comes back to the form, and a disabled operator can see why their work is held", async (t) => {
  const email = "op1.south@example.com";
  const me = await Operator.open(site, await site.context(t), await site.link(site.field, "south"));
  await me.enrol();
  await me.signIn(email);
  await me.reading("1");
  await me.tab("Shift");
  await me.press("Choose a PIN");
  for (const box of ["New PIN", "The same again"]) await me.type(box, "2468");
  await me.press("Save PIN");
  await me.press("Read the feed pump");
  await eventually(async () => assert.equal((await site.delivered(me.device)).length, 1));
  await me.isStored();

  const regainSignal = await me.loseSignal();
  await me.type("Pressure", "2");
  await me.sees("Draft saved");
  await shiftClock(me.context, HOUR);
  await me.type("Enter your PIN", "2468");
  await me.press("Unlock");
  await me.submit();
  await site.admin.disable((await site.admin.call("GET", `/users?email=${email}`)).items[0]);
  // The status is slow to read, so the Work screen learns of the change before the app does.
  await me.page.evaluate(() => {
    navigator.storage.persisted = () => new Promise((resolve) => setTimeout(resolve, 300, true));
  });
  await regainSignal();
  await me.sees(/disabled/);
  assert.equal(await me.page.getByRole("heading", { level: 1 }).textContent(), "Sign in");
  await me.press("Queue");
  await me.queueShows("Held", "Delivered");
  await me.press("Melayu");
  await me.sees("Akaun pembuatnya telah dinyahaktifkan.");
  await me.inspect("held-ms");
});

test("a form left open in a tab that has missed the change of shift gives nothing to the next operator", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  const stale = new Operator(site, await me.context.newPage());
  await stale.page.addInitScript(() =>
    Object.defineProperty(BroadcastChannel.prototype, "onmessage", { set() {} }),
  );
  await stale.page.goto(site.app);
  await stale.press("Plant reading");
  await stale.choose("Boiler");
  await stale.sees("Draft saved");
  // From here its view of the status stands still, as in a tab that the browser has slowed.
  await stale.page.evaluate(() => {
    navigator.storage.persisted = () => new Promise(() => undefined);
  });

  await me.tab("Shift");
  await me.press("Hand over the shift");
  await me.page.getByRole("alert").getByRole("button").click();
  await me.signIn("op2.north@example.com");
  await stale.type("Pressure", "7");
  await stale.sees("The draft could not be saved");
  await stale.press("Submit");
  await stale.sees("Another operator has taken over");
  const { drafts, captures } = await dumpOf(me.page);
  assert.deepEqual([drafts.length, captures], [1, []]);
});
