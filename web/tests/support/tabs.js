// The agent by itself in a blank page, driven from a test.

import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as esbuild from "esbuild";
import { CEDAR_WASM } from "./policies.js";
import { useSite } from "./site.js";

const PAGE = `import { Agent } from "@fieldpass/agent";
import { syncInBackground } from "@fieldpass/agent/worker";
window.syncInBackground = syncInBackground;
window.Agent = Agent;
const policies = async () => (await import("@fieldpass/agent/cedar")).loadCedar("cedar.wasm");
window.agent = new Agent({ policies });
window.events = [];
agent.subscribe((event) => events.push(event));`;

export async function writeHarness(folder, contents = PAGE, resolveDir = import.meta.dirname) {
  await esbuild.build({
    stdin: { contents, resolveDir },
    bundle: true,
    format: "esm",
    outfile: join(folder, "main.js"),
  });
  copyFileSync(CEDAR_WASM, join(folder, "cedar.wasm"));
  writeFileSync(join(folder, "index.html"), '<!doctype html><script type="module" src="main.js"></script>');
}

/** `tab.agent.NAME(...)` calls the page's agent, and rejects with the members of its error. */
export async function openTab(site, context) {
  const page = await context.newPage();
  await page.goto(site.app);
  const call = async (name, args) => {
    const { value, error } = await page.evaluate(
      async ([name, args]) => {
        try {
          return { value: await window.agent[name](...args) };
        } catch (error) {
          return { error: { ...error, message: error.message } };
        }
      },
      [name, args],
    );
    if (error) throw Object.assign(new Error(), error);
    return value;
  };
  const agent = new Proxy(
    {},
    {
      get:
        (_, name) =>
        (...args) =>
          call(name, args),
    },
  );
  return {
    page,
    context,
    agent,
    state: async () => (await agent.status()).state,
    async signIn({ email }) {
      return agent.finishLogin(
        await site.passSignIn(await agent.beginLogin({ redirect: site.app, hint: email })),
      );
    },
    /** Attaches `size` random bytes, and gives the capture with their digest in hex. */
    captureFile: (size, value = {}) =>
      page.evaluate(
        async ([size, value]) => {
          const bytes = new Uint8Array(size);
          for (let at = 0; at < size; at += 65536) crypto.getRandomValues(bytes.subarray(at, at + 65536));
          const attachments = [new File([bytes], "leak.jpg", { type: "image/jpeg" })];
          const sha256 = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)).toHex();
          return { ...(await window.agent.capture("hazard", value, { attachments })), sha256 };
        },
        [size, value],
      ),
    /** Calls a method of one of the agent's object stores, behind its back. */
    tamper: (store, method, ...args) =>
      page.evaluate(
        ([store, method, args]) =>
          new Promise((resolve) => {
            indexedDB.open("fieldpass").onsuccess = ({ target: { result: db } }) => {
              const tx = db.transaction(store, "readwrite");
              const request = tx.objectStore(store)[method](...args);
              tx.oncomplete = () => resolve(request.result);
              db.close();
            };
          }),
        [store, method, args],
      ),
  };
}

export function useAgentSite() {
  const site = useSite({ fill: writeHarness });
  /** An enrolled browser with a new operator signed in, whose first sync is done. */
  site.phone = async (t, { app = site.field, context } = {}) => {
    const tab = await openTab(site, context ?? (await site.context(t)));
    const [device, operator] = [await tab.agent.enroll(await site.link(app)), await site.addOperator(app)];
    await tab.signIn(operator);
    await tab.agent.sync();
    return { ...tab, device, operator };
  };
  return site;
}
