// A real demo hub that serves a folder as its operator app, behind a link that can be broken, and a Chromium.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, beforeEach } from "node:test";
import { Admin, binary, Browser, eventually, fullChromium, Scope } from "@fieldpass/test-kit";
import { chromium } from "playwright-core";
import { Proxy } from "./proxy.js";

const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true, locale: "en-GB" };

class Site {
  scope = new Scope();
  #apps = 0;
  #head;

  /** With `ownHost` the app is on `localhost` and the hub on `127.0.0.1`, so every request crosses origins. */
  async start({ fill, ownHost = true, args = () => [], hubArgs = [] }) {
    const { scope } = this;
    this.hubArgs = hubArgs;
    [this.folder, this.data, this.port] = [
      scope.folder(),
      join(scope.folder(), "hub"),
      await scope.freePort(),
    ];
    await fill(this.folder);
    this.proxy = await Proxy.start(scope, this.port);
    this.hub = `http://127.0.0.1:${this.proxy.port}`;
    this.origin = ownHost ? `http://localhost:${this.proxy.port}` : this.hub;
    this.app = `${this.origin}/app/`;
    this.launch = { executablePath: fullChromium(), args: args(this) };
    [this.browser] = await Promise.all([chromium.launch(this.launch), this.startHub()]);
    scope.defer(() => this.browser.close());
    await this.signInAsIt();
  }

  async signInAsIt() {
    // IT has a link of its own.
    this.direct = `http://127.0.0.1:${this.port}`;
    this.admin = Object.assign(await Admin.signIn(this.hub), { issuer: this.direct });
    const { service_token: token } = JSON.parse(readFileSync(join(this.data, "demo.json"))).apps.field;
    this.field = { id: "field", serviceToken: token };
  }

  async startHub() {
    const args = [
      "demo",
      "--data",
      this.data,
      "--listen",
      `127.0.0.1:${this.port}`,
      "--public-url",
      this.hub,
      ...this.hubArgs,
    ];
    const env = {
      FIELDPASS_OPERATOR_APP__FOLDER: this.folder,
      FIELDPASS_OPERATOR_APP__PUBLIC_URL: this.origin,
    };
    this.process = this.scope.spawn(binary("fieldpass"), args, env);
    await this.process.serving(`http://127.0.0.1:${this.port}/readyz`);
  }

  /** Starts the hub again under a new address. The old one still leads to it. Gives the new address's link. */
  async moveHub() {
    const proxy = await Proxy.start(this.scope, this.port);
    this.hub = `http://127.0.0.1:${proxy.port}`;
    await this.process.stop();
    await this.startHub();
    return proxy;
  }

  /** A browser with storage of its own. The test fails if one of its pages throws or breaks its policy. */
  async context(t, options = {}) {
    return this.#watched(t, await this.browser.newContext({ ...PHONE, ...options }));
  }

  /** A browser that keeps its storage in `profile`, so that it can be closed and started again. */
  async contextOnDisk(t, profile, options = {}) {
    return this.#watched(
      t,
      await chromium.launchPersistentContext(profile, { ...this.launch, ...PHONE, ...options }),
    );
  }

  #watched(t, context) {
    const faults = [];
    context.setDefaultTimeout(60_000);
    context.on("weberror", (thrown) => faults.push(thrown.error().stack || thrown.error()));
    context.on("console", (line) => /Content Security Policy/.test(line.text()) && faults.push(line.text()));
    t.after(async () => {
      await context.close();
      assert.deepEqual(faults, []);
    });
    return context;
  }

  async link(app = this.field, plant = "north") {
    return (
      await this.admin.call("POST", "/enrollments", { app: app.id, plant, label: "Boiler house phone" })
    ).link;
  }

  /** A device app of the test's own. */
  addApp({ device, ...rules } = {}) {
    return this.admin.addApp(`field${++this.#apps}`, {
      ...{
        kind: "device",
        confidential: false,
        roles: { operator: ["captures:write"], lead: ["work:assign"] },
      },
      device: { attachments: true, ...device },
      ...rules,
    });
  }

  addOperator(app = this.field, plant = "north") {
    return this.admin.addPerson([{ app: app.id, role: "operator", plant }]);
  }

  /** Goes through the hub's and the provider's pages, and gives the address that they end at. */
  async passSignIn(url) {
    return (await new Browser().reach(url, this.app)).href;
  }

  async backend(app, method, path, body) {
    const headers = { Authorization: `Bearer ${app.serviceToken}`, "Content-Type": "application/json" };
    const url = new URL(path, `${this.direct}/api/v1/apps/${app.id}/`);
    const response = await fetch(this.direct + url.pathname + url.search, {
      method,
      headers,
      body: JSON.stringify(body),
    });
    assert.ok(response.ok, `${method} ${path} answered ${response.status}`);
    return response;
  }

  publish(app, path, body, scope = {}) {
    return this.backend(app, "PUT", `collections/${path}`, { body, ...scope });
  }

  /** What the app's backend has had from one device. */
  async delivered(device, app = this.field) {
    const { items } = await (await this.backend(app, "GET", "captures?limit=1000")).json();
    return items.filter((item) => item.device_id === device);
  }

  async download({ url }, app = this.field) {
    return Buffer.from(await (await this.backend(app, "GET", url)).arrayBuffer());
  }

  async held(device) {
    return (await this.admin.call("GET", `/quarantine?device_id=${device}`)).items;
  }

  async devices() {
    return (await this.admin.call("GET", "/devices?limit=1000")).items;
  }

  async standing(device) {
    return (await this.devices()).find(({ id }) => id === device).status;
  }

  /** The north plant's Head, who may review its records. */
  async head() {
    this.#head ??= Object.assign(await Admin.signIn(this.hub, "head.north@example.com"), {
      issuer: this.direct,
    });
    return this.#head;
  }

  /** The Head's `review` or `amend` of a delivered capture. It waits until the hub lists that capture. */
  async review(id, body, action = "review") {
    const head = await this.head();
    await eventually(() => head.call("GET", `/captures/${id}`));
    return head.call("POST", `/captures/${id}/${action}`, body);
  }

  async discard(id, reason) {
    return (await this.head()).call("POST", `/quarantine/${id}/discard`, { reason });
  }

  revoke(device) {
    return this.admin.call("POST", `/devices/${device}/revoke`, { reason: "lost" });
  }
}

/** One site for a file's tests, which run one after another. */
export function useSite(options) {
  const site = new Site();
  before(() => site.start(options));
  beforeEach(() => site.proxy.reset());
  after(() => site.scope.close());
  return site;
}

export const tools = (page) => page.context().newCDPSession(page);

/** Everything that an origin has stored, of any kind. */
export function storageOf(page) {
  return page.evaluate(async () =>
    [
      ...(await indexedDB.databases()).map(({ name }) => `database ${name}`),
      ...(await caches.keys()).map((name) => `cache ${name}`),
      ...(await navigator.serviceWorker.getRegistrations()).map(({ scope }) => `worker ${scope}`),
      ...(await cookieStore.getAll()).map(({ name }) => `cookie ${name}`),
      ...Object.keys({ ...localStorage, ...sessionStorage }).map((key) => `item ${key}`),
    ].sort(),
  );
}

/** Every value in one database as text, with bytes read as Latin-1, so that a test can look for leaks. */
export function dumpOf(page, name = "fieldpass") {
  return page.evaluate(async (name) => {
    const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
    const db = await done(indexedDB.open(name));
    const dump = {};
    for (const name of db.objectStoreNames) {
      const store = db.transaction(name).objectStore(name);
      const [keys, values] = await Promise.all([done(store.getAllKeys()), done(store.getAll())]);
      const readable = (_, value) =>
        value instanceof Uint8Array ? new TextDecoder("latin1").decode(value) : value;
      dump[name] = keys.map((key, index) => JSON.stringify([key, values[index]], readable));
    }
    db.close();
    return dump;
  }, name);
}

/** Sets the wall clock of a browser's pages this many milliseconds away from the true time. */
export async function shiftClock(context, by) {
  const shift = (by) => {
    globalThis.trueNow ??= Date.now;
    Date.now = () => globalThis.trueNow() + by;
  };
  await context.addInitScript(shift, by);
  for (const page of context.pages()) await page.evaluate(shift, by);
}

export const HOUR = 3_600_000;
export const DAY = 24 * HOUR;
