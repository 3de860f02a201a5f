// "May I?", against a hub that has the example policies.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { MAINTENANCE, PERMIT_ALL } from "../support/policies.js";
import { TOKEN } from "../support/proxy.js";
import { DAY, dumpOf, HOUR, shiftClock, storageOf } from "../support/site.js";
import { useAgentSite } from "../support/tabs.js";

const site = useAgentSite();
const CEDAR = /cedar\.wasm/;
const ALL_BUT_THE_PAGE = /^(?!\/app\/(main\.js)?$)/;
const [EXECUTE, READ] = ["execute:work-orders", "read:work-orders"];

const save = (app, book) => site.admin.call("PUT", `/apps/${app.id}/policies`, book);
const describe = ({ id }, attributes) => site.admin.call("POST", `/users/${id}/attributes`, attributes);

/** A phone whose operator works at the site `north`. */
async function technician(t, book = MAINTENANCE) {
  const attributes = { employment_type: "text", sites: "set", skills: "set" };
  await site.admin.call("PUT", "/governance", { attributes });
  const app = await site.addApp({ roles: { operator: [EXECUTE, READ], lead: ["assign:work-orders"] } });
  await save(app, book);
  const phone = await site.phone(t, { app });
  await describe(phone.operator, { sites: ["north"] });
  await phone.agent.sync();
  const work = (distance_m) => ({ site: "north", assigned_to: phone.operator.id, distance_m });
  return { ...phone, app, work, may: (metres) => phone.agent.may(EXECUTE, work(metres), work(metres)) };
}

const isKept = (page) =>
  eventually(async () => assert.ok(await page.evaluate(async () => !!(await caches.match("cedar.wasm")))));

test("it answers offline after a reload, though nothing was asked while it had a signal", async (t) => {
  const { agent, page, may } = await technician(t);
  await isKept(page);
  site.proxy.on(ALL_BUT_THE_PAGE, () => undefined);
  await page.reload();
  assert.deepEqual(await may(40), {
    allowed: true,
    basis: "allowed",
    policies: ["assigned-work"],
    message: "Allowed.",
  });
  assert.deepEqual(await may(9000), {
    ...{ allowed: false, basis: "forbidden", policies: ["near-the-asset"] },
    message: "You must be within 5 km of the asset.",
  });
  assert.deepEqual(await agent.may("assign:work-orders"), {
    ...{ allowed: false, basis: "no_permission", policies: [] },
    message: "None of your roles has the permission assign:work-orders.",
  });
  assert.equal(site.proxy.seen(CEDAR).length, 1);
});

test("its decisions are the hub's, word for word", async (t) => {
  const { agent, app, device, operator, work } = await technician(t);
  for (const [action, resource, context] of [
    [EXECUTE, work(1), work(1)],
    [EXECUTE, { ...work(1), site: "south" }, work(9000)],
    [EXECUTE, { ...work(1), assigned_to: "another" }, work(1)],
    [EXECUTE, work(1), {}],
    [EXECUTE, work(1), work(1.5)],
    [READ, {}, {}],
    ["assign:work-orders", {}, {}],
  ]) {
    const asked = { user: operator.id, device, action, resource, context };
    const hubs = await (await site.backend(app, "POST", "decisions", asked)).json();
    assert.deepEqual(await agent.may(action, resource, context), hubs);
  }
});

test("the hub holds what its policies refuse, and changes come with the next lease", async (t) => {
  const { agent, app, device, operator, work, may } = await technician(t);
  for (const [kind, value, basis] of [
    ["work_done", work(40), "allowed"],
    ["work_done", work(9000), "forbidden"],
    ["work_done", 7, "undecidable"],
    ["constructor", 7, "allowed"],
    ["work_done", { values: work(40) }, "allowed"],
  ]) {
    assert.equal((await agent.mayCapture(kind, value)).basis, basis);
    await agent.capture(kind, value);
  }
  await agent.sync();
  assert.deepEqual(
    (await agent.captures()).reverse().map(({ state }) => state),
    ["delivered", "held", "held", "delivered", "delivered"],
  );
  assert.deepEqual(
    (await site.held(device)).map(({ reason }) => reason),
    ["refused_by_policy", "refused_by_policy"],
  );

  await describe(operator, { sites: ["south"] });
  assert.equal((await may(40)).allowed, true);
  await agent.sync();
  assert.deepEqual((await may(40)).policies, ["own-sites"]);
  await save(app, { text: "" });
  await agent.sync();
  assert.deepEqual(await may(9000), { allowed: true, basis: "allowed", policies: [], message: "Allowed." });
});

test("policies that were swapped or dropped on the way are not taken, and nobody is signed out", async (t) => {
  const { agent, context, state } = await technician(t);
  await shiftClock(context, 9 * HOUR);
  for (const policies of [JSON.stringify({ text: PERMIT_ALL }), null, undefined, 7]) {
    const mend = site.proxy.on(TOKEN, async ({ forward }) => {
      const reply = await forward();
      return reply.status === 200
        ? { ...reply, body: JSON.stringify({ ...JSON.parse(reply.body), policies }) }
        : reply;
    });
    await assert.rejects(agent.accessToken(), {
      kind: "unreachable",
      message: /its lease is for other policies/,
    });
    assert.deepEqual(
      [await state(), (await agent.may(READ, { site: "south" })).basis],
      ["grace", "forbidden"],
    );
    mend();
  }
  await agent.sync();
  assert.equal(await state(), "active");
});

test("time is the hub's, whatever the phone's clock was at the last contact", async (t) => {
  const deadline = new Date(Date.now() + DAY).toISOString();
  const text = `@id("in-time") permit (principal, action, resource) when { context.now < datetime("${deadline}") };`;
  const { agent, context } = await technician(t, { text });
  await shiftClock(context, 3 * DAY);
  await agent.sync();
  assert.equal((await agent.may(READ)).allowed, true);
  await shiftClock(context, 5 * DAY);
  assert.equal((await agent.may(READ)).basis, "not_permitted");
  await shiftClock(context, 11 * DAY);
  await assert.rejects(agent.may(READ), { kind: "not_allowed", code: "lease_over" });
});

test("the deepest policy that the hub accepts is judged", async (t) => {
  const deepest = `${"(".repeat(9)}${"context.on_device && ".repeat(49)}true${")".repeat(9)}`;
  const { agent } = await technician(t, {
    text: `@id("p") permit (principal, action, resource) when { ${deepest} };`,
  });
  assert.deepEqual((await agent.may(READ)).policies, ["p"]);
});

test("with no policies it answers by role, refuses a bad question, and never asks for Cedar", async (t) => {
  const { agent, page } = await site.phone(t, { app: await site.addApp() });
  assert.equal((await agent.may("captures:write")).basis, "allowed");
  assert.equal((await agent.may("work:assign")).basis, "no_permission");
  assert.equal((await agent.mayCapture("reading", 1)).basis, "allowed");
  for (const question of [
    ["no spaces"],
    [READ, []],
    [READ, null],
    [READ, {}, { n: NaN }],
    [READ, { a: "x".repeat(300_000) }],
  ]) {
    await assert.rejects(agent.may(...question), { kind: "input", code: "bad_question" });
  }
  const half = () => window.agent.may("captures:write", { a: ["\ud800"] }).catch(({ code }) => code);
  assert.equal(await page.evaluate(half), "bad_question");
  assert.deepEqual(site.proxy.seen(CEDAR), []);
});

test("an agent that has not opted in says so, unless the roles already refuse", async (t) => {
  const { agent, page, may } = await technician(t);
  await page.evaluate(() => void (window.agent = new window.Agent()));
  await assert.rejects(may(40), { kind: "failed", code: "policies_unsupported" });
  assert.equal((await agent.may("assign:work-orders")).basis, "no_permission");
});

test("a page that came in Cedar's place is not kept, and a damaged copy is replaced", async (t) => {
  const mend = site.proxy.on(CEDAR, () => ({ status: 200, body: "<h1>Guest Wi-Fi</h1>" }));
  const { agent, page, may, work } = await technician(t);
  await assert.rejects(may(40), { kind: "unreachable", code: "policies_not_loaded" });
  await agent.capture("work_done", work(40));
  assert.equal(await page.evaluate(() => caches.match("cedar.wasm")), undefined);
  mend();
  await eventually(async () => assert.equal((await may(40)).allowed, true));

  await page.evaluate(async () =>
    (await caches.open("fieldpass-cedar")).put("cedar.wasm", new Response("rot")),
  );
  await page.reload();
  assert.equal((await may(40)).allowed, true);
});

test("policies are sealed, go with their operator, and a wipe leaves no Cedar", async (t) => {
  const { agent, page, device, may } = await technician(t);
  await isKept(page);
  const signedIn = await dumpOf(page);
  assert.doesNotMatch(JSON.stringify(signedIn), /near-the-asset|employment_type/);
  await agent.logout();
  await assert.rejects(may(40), { kind: "not_allowed", code: "signed_out" });
  const secrets = ({ sealed }) => JSON.parse(sealed.find((row) => row.startsWith('["secrets"')))[1].length;
  assert.ok(
    secrets(signedIn) > MAINTENANCE.text.length && secrets(await dumpOf(page)) < MAINTENANCE.text.length,
  );
  await site.revoke(device);
  assert.equal((await agent.sync()).wiped, true);
  assert.deepEqual(await storageOf(page), []);
});
