// The traces in protocol/vectors/traces.json, which the Rust agent plays too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, before, test } from "node:test";
import { fullChromium, Scope } from "@fieldpass/test-kit";
import { chromium } from "playwright-core";
import { ScriptedHub } from "../support/scripted-hub.js";
import { openTab, writeHarness } from "../support/tabs.js";

const traces = JSON.parse(readFileSync(new URL("../../../protocol/vectors/traces.json", import.meta.url)));
const scope = new Scope();
let hub, browser;

before(async () => {
  const folder = scope.folder();
  await writeHarness(folder);
  hub = await ScriptedHub.start(scope, folder);
  browser = await chromium.launch({ executablePath: fullChromium() });
  scope.defer(() => browser.close());
});
after(() => scope.close());

async function signIn(agent, at) {
  hub.willAnswer([{}]);
  const state = new URL(await agent.beginLogin({ redirect: hub.app })).searchParams.get("state");
  await agent.finishLogin(`${hub.app}?code=code&state=${state}&iss=${hub.addresses[at]}`);
}

const STEPS = {
  capture: ({ agent }) => agent.capture("reading", 1),
  sync: ({ agent }) => agent.sync(),
  enroll: async ({ agent }, at) => agent.enroll(await hub.link(at)),
  sign_in: ({ agent }, at) => signIn(agent, at),
  restart: ({ page }) => page.reload(),
};

const OBSERVATIONS = {
  state: async (agent) => (await agent.status()).state,
  pending: async (agent) => (await agent.status()).pending,
  hub: async (agent) => (await agent.status()).device.hub,
  captures: async (agent) => (await agent.captures()).map(({ state }) => state).reverse(),
  documents: (agent) =>
    agent.read("orders").then(
      (documents) => documents.map(({ key }) => key),
      ({ kind }) => kind,
    ),
};

for (const { name, steps } of traces) {
  test(name, async (t) => {
    const context = await browser.newContext();
    t.after(() => context.close());
    const tab = await openTab(hub, context);
    hub.down = undefined;
    await tab.agent.enroll(await hub.link("first"));
    await signIn(tab.agent, "first");

    for (const [index, { exchanges = [], then = {}, ...step }] of steps.entries()) {
      const place = `step ${index + 1}`;
      hub.willAnswer(exchanges.map(({ answer = {} }) => answer));
      hub.down = step.down;
      const failure = await STEPS[step.do](tab, step.at).then(
        () => undefined,
        (error) => error.kind ?? error,
      );
      const requests = exchanges.map(({ request }) => request);
      if (step.do !== "sign_in") assert.deepEqual({ place, requests: hub.requests }, { place, requests });
      assert.deepEqual({ place, failure }, { place, failure: step.fails });
      for (const [what, value] of Object.entries(then)) {
        const expected = what === "hub" ? hub.addresses[value] : value;
        assert.deepEqual({ place, [what]: await OBSERVATIONS[what](tab.agent) }, { place, [what]: expected });
      }
    }
  });
}
