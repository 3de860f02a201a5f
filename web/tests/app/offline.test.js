// The app on a host name of its own: its first load, and its life with no network.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import encodeQR from "qr";
import { build } from "../../app/build.js";
import { Operator, useAppSite } from "../support/operator.js";
import { cedarFiles } from "../support/policies.js";
import { DEVICE } from "../support/proxy.js";
import { DAY, HOUR, shiftClock, storageOf, tools } from "../support/site.js";

const camera = (site) => join(site.folder, "camera.y4m");
const site = useAppSite({
  args: (site) => ["--use-fake-device-for-media-stream", `--use-file-for-fake-video-capture=${camera(site)}`],
});

/** Puts a QR code before Chromium's stand-in for a camera, as one frame of video. */
function showToCamera(text) {
  const [modules, width, height] = [encodeQR(text, "raw", { scale: 7 }), 640, 480];
  const luma = Buffer.alloc(width * height).map((_, at) =>
    modules[Math.floor(at / width) - 40]?.[(at % width) - 120] ? 30 : 220,
  );
  const header = `YUV4MPEG2 W${width} H${height} F10:1 Ip A1:1 C420jpeg\nFRAME\n`;
  writeFileSync(camera(site), Buffer.concat([Buffer.from(header), luma, Buffer.alloc(luma.length / 2, 128)]));
}

test("the first load, with all that it stores for offline use, is at most 150 KB and can be installed", async (t) => {
  const me = await Operator.open(site, await site.contextOnDisk(t, site.scope.folder()));
  await me.isStored();
  const { installabilityErrors } = await (await tools(me.page)).send("Page.getInstallabilityErrors");
  assert.deepEqual(installabilityErrors, []);
  // The browser makes requests of its own, and one may still be out, or have been given up.
  const exchanges = [...site.proxy.log];
  await Promise.all(exchanges.map(({ ended }) => ended));
  const replies = exchanges.map(({ url, reply }) => [url, reply?.body.length ?? 0]);
  const sent = replies.reduce((sum, [, length]) => sum + length, 0);
  t.diagnostic(`first load: ${sent} bytes`);
  assert.ok(sent <= 150_000, replies.join("\n"));
  for (const late of [/qr-decoder/, /argon2/]) assert.equal(site.proxy.seen(late).length, 1);
  assert.deepEqual(site.proxy.seen(cedarFiles(site)), []);
  await me.inspect("start");
});

test("a browser that starts cold and offline at hour 9 works, and syncs by itself later", async (t) => {
  const profile = site.scope.folder();
  const before = await Operator.atWork(site, await site.contextOnDisk(t, profile));
  await before.loseSignal();
  await before.reading("1");
  await before.context.close();

  const context = await site.contextOnDisk(t, profile);
  await (await tools(context.pages()[0])).send("Network.clearBrowserCache");
  await shiftClock(context, 9 * HOUR);
  const me = await Operator.open(site, context);
  await me.sees(/^Offline$/);
  await me.sees("Can stay offline 6 d 14 h");
  await me.sees("Read the boiler gauges");
  await me.reading("2");

  await shiftClock(context, 8 * DAY);
  await me.sees("This phone has been offline for too long");
  await me.sees("2 waiting to be sent");
  await me.inspect("expired");
  // The network never said that it was gone, so nothing says that it is back but the operator's return.
  site.proxy.reset();
  await me.page.evaluate(() => dispatchEvent(new Event("focus")));
  await me.tab("Queue");
  await me.queueShows("Delivered", "Delivered");
  assert.deepEqual(
    (await site.delivered(before.device)).map(({ payload }) => payload.values.pressure_kpa),
    [1, 2],
  );
});

test("an update keeps the queue and the draft, and a release that arrives damaged is not taken", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  const { page } = me;
  t.after(() => build(site.folder));
  const mend = site.proxy.on(DEVICE, () => undefined);
  await me.reading("1");
  await me.press("Hazard report");
  await me.type("Describe it", "half done");
  const before = (await storageOf(page)).filter((item) => item.startsWith("cache"));

  await build(site.folder, { banner: "globalThis.release = 2;" });
  const mendFile = site.proxy.on(/main-/, () => ({ status: 200, body: "cut short" }));
  // Not polled for: a new Chromium puts off updates for up to a minute, until its first page goes quiet.
  const ending = await page.evaluate(async () => {
    const registration = await navigator.serviceWorker.ready;
    // The first look may join one of the browser's own, which fetched the earlier release.
    const installing = (await registration.update()).installing ?? (await registration.update()).installing;
    return new Promise((done) => (installing.onstatechange = () => done(installing.state)));
  });
  assert.equal(ending, "redundant");
  mendFile();

  await page.evaluate(() => dispatchEvent(new Event("online")));
  await me.sees("A new version is ready");
  const regainSignal = await me.loseSignal();
  await me.press("Update now");
  await page.waitForFunction(() => globalThis.release === 2);
  assert.equal(await page.getByLabel("Describe it").inputValue(), "half done");
  await eventually(async () => {
    const caches = (await storageOf(page)).filter((item) => item.startsWith("cache"));
    assert.deepEqual([caches.length, caches.includes(before[0])], [1, false]);
  });
  await me.press("Back");
  await me.tab("Queue");
  await me.queueShows("Queued");
  mend();
  await regainSignal();
  await me.queueShows("Delivered");
  assert.equal((await site.delivered(me.device)).length, 1);
});

test("calls to the hub do not hold up an update", async (t) => {
  const me = await Operator.atWork(site, await site.context(t));
  await me.hasCheckedForUpdate();
  await me.isOfferedRelease(t, 2);
  await me.loseSignal();
  await me.page.evaluate((url) => void setInterval(() => fetch(url).catch(() => undefined), 4), site.hub);
  await me.press("Update now");
  await me.page.waitForFunction(() => globalThis.release === 2);
});

test("with the app closed, Background Sync sends the queue, and carries out a wipe", async (t) => {
  const context = await site.contextOnDisk(t, site.scope.folder());
  const me = await Operator.atWork(site, context);
  // A page of the same origin that runs none of the app.
  const bystander = await context.newPage();
  await bystander.goto(`${site.app}licences.txt`);
  const session = await tools(bystander);
  const registered = new Promise((done) =>
    session.on(
      "ServiceWorker.workerRegistrationUpdated",
      ({ registrations: [first] }) => first && done(first),
    ),
  );
  await session.send("ServiceWorker.enable");
  const { registrationId } = await registered;
  const captureAndClose = async (tab, pressure) => {
    const regainSignal = await tab.loseSignal();
    await tab.reading(pressure);
    const tags = async () => (await navigator.serviceWorker.ready).sync.getTags();
    await eventually(async () => assert.deepEqual(await tab.page.evaluate(tags), ["fieldpass:sync"]));
    await tab.hasCheckedForUpdate();
    await tab.page.close();
    return async () => {
      await regainSignal();
      // The browser's own next try is minutes away.
      await session.send("ServiceWorker.dispatchSyncEvent", {
        origin: site.origin,
        registrationId,
        tag: "fieldpass:sync",
        lastChance: false,
      });
    };
  };

  await (
    await captureAndClose(me, "1")
  )();
  await eventually(async () => assert.equal((await site.delivered(me.device)).length, 1));
  const reconnect = await captureAndClose(await Operator.open(site, context), "2");
  await site.revoke(me.device);
  await reconnect();
  await eventually(async () =>
    assert.deepEqual([await site.standing(me.device), await storageOf(bystander)], ["wiped", []]),
  );
  assert.equal((await site.held(me.device)).length, 1);
});

test("a browser with no Background Sync and no barcode reader opens offline and scans a QR code", async (t) => {
  const context = await site.context(t, { permissions: ["camera"] });
  await context.addInitScript(() => {
    for (const name of ["SyncManager", "BarcodeDetector", "cookieStore"]) delete window[name];
    delete window.ServiceWorkerRegistration?.prototype.sync;
  });
  const me = await Operator.open(site, context);
  await me.isStored();
  assert.equal(
    await me.page.evaluate(() => navigator.serviceWorker.controller.scriptURL),
    `${site.app}sw.js`,
  );
  showToCamera(await site.link());
  const regainSignal = await me.loseSignal();
  await me.page.reload();
  await me.press("Scan the QR code");
  // It has read the code, with a decoder that came from the cache.
  await me.sees("This needs a signal");
  await regainSignal();
  await me.press("Scan the QR code");
  await me.sees("This phone is enrolled.");
  await me.signIn("op1.north@example.com");
  await me.reading("1");
  await eventually(async () => assert.equal((await site.delivered(await me.newestDevice())).length, 1));
});

test("a link that is cut short, foreign or spent, and a camera that is refused, each say so", async (t) => {
  const me = await Operator.open(site, await site.context(t));
  await me.press("Scan the QR code");
  await me.sees("The camera cannot be used");
  const [link, other] = [await site.link(), await Operator.open(site, await site.context(t))];
  await other.type("Or paste the link", link.replace(`${site.hub}/enroll`, site.app));
  await other.enrol();
  for (const [pasted, said] of [
    [link.slice(0, -5), "cut short"],
    [link.replace(site.hub, "https://hub.example.com"), "That link is for another hub"],
    [link, /used/],
  ]) {
    await me.type("Or paste the link", pasted);
    await me.press("Enrol");
    await me.page.getByRole("alert").getByText(said).waitFor();
  }
  await other.page.goto(await site.link());
  await other.press("Enrol");
  await other.sees("This phone is enrolled already");
});

test("the app warns of storage that may be evicted, and of storage that has been", async (t) => {
  const context = await site.contextOnDisk(t, site.scope.folder());
  const { page } = await Operator.open(site, context);
  const session = await tools(page);
  const me = await Operator.atWork(site, context);
  await me.sees("The browser may clear unsent work");
  await session.send("Browser.grantPermissions", { origin: site.origin, permissions: ["durableStorage"] });
  await me.page.locator("summary").click();
  await me.inspect("storage");
  await me.press("Ask the browser again");
  await me.page.locator("summary").waitFor({ state: "detached" });

  site.proxy.on(DEVICE, () => undefined);
  await me.reading("1");
  await session.send("Storage.clearDataForOrigin", { origin: site.origin, storageTypes: "indexeddb" });
  await me.sees("Unsent captures lost: 1");
  await me.inspect("cleared");
});

test("a form that cannot be saved on a full phone says so, stays filled in, and goes once there is room", async (t) => {
  const context = await site.contextOnDisk(t, site.scope.folder());
  await (
    await tools(context.pages()[0])
  ).send("Storage.overrideQuotaForOrigin", { origin: site.origin, quotaSize: 4_000_000 });
  const me = await Operator.atWork(site, context);
  await me.page.evaluate(async () => {
    const db = await new Promise((done) => {
      const opening = indexedDB.open("other");
      opening.onupgradeneeded = () => opening.result.createObjectStore("junk", { autoIncrement: true });
      opening.onsuccess = () => done(opening.result);
    });
    const fits = (size) =>
      new Promise((done) => {
        const tx = db.transaction("junk", "readwrite");
        tx.objectStore("junk").add(new Blob([new Uint8Array(size)]));
        [tx.oncomplete, tx.onabort] = [() => done(true), () => done(false)];
      });
    for (const size of [500_000, 50_000, 5000]) while (await fits(size));
    db.close();
  });
  await me.press("Plant reading");
  await me.choose("Boiler");
  await me.type("Pressure", "5");
  await me.photograph();
  await me.sees("The draft could not be saved");
  await me.press("Submit");
  await me.sees("This phone's storage is full");
  await me.inspect("full");

  await me.page.evaluate(
    () => new Promise((done) => (indexedDB.deleteDatabase("other").onsuccess = () => done())),
  );
  // The browser frees the space a moment after it has deleted.
  await eventually(async () =>
    assert.ok((await me.page.evaluate(() => navigator.storage.estimate())).usage < 3_000_000),
  );
  await me.submit();
  await eventually(async () => assert.equal((await site.delivered(me.device))[0].attachments.length, 1));
});
