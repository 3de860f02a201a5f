// The same requests over HTTP to each framework's entry point. The interop tests run a whole Next.js app.

import assert from "node:assert/strict";
import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { after, before, describe, test } from "node:test";
import { eventually, Phone } from "@fieldpass/test-kit";
import { Refusal } from "@fieldpass/verifier";
import * as forExpress from "@fieldpass/verifier/express";
import * as forHono from "@fieldpass/verifier/hono";
import * as forNext from "@fieldpass/verifier/next";
import { getRequestListener } from "@hono/node-server";
import express from "express";
import { Hono } from "hono";
import { caughtUp, READ, REPORTS, scopeUntil, startDemo, startStandIn } from "./support.js";

const scope = scopeUntil(after);
let demo, phone;
before(async () => {
  demo = await startDemo(scope);
  phone = await Phone.enrol(scope, demo.admin, "field", "north");
  await phone.signIn("op1.north@example.com");
});

/** Hono's server would otherwise put a laxer `Response` in place of Node's. */
const NATIVE = { overrideGlobalObjects: false };

/** Each serves `/plants/:plant`, behind the requirements and a check of that plant. */
const FRAMEWORKS = {
  Express(verifier, requirements) {
    const guard = forExpress.protect(verifier, { ...requirements, plant: (request) => request.params.plant });
    const plants = express
      .Router()
      .get("/:plant", guard, (_, response) => response.json(response.locals.caller.email));
    return express().set("env", "test").use("/plants", plants);
  },
  Hono(verifier, requirements) {
    const guard = forHono.protect(verifier, {
      ...requirements,
      plant: (context) => context.req.param("plant"),
    });
    const app = new Hono().get("/plants/:plant", guard, (context) => context.json(context.var.caller.email));
    return getRequestListener(app.onError((_, context) => context.body(null, 500)).fetch, NATIVE);
  },
  "Next.js"(verifier, requirements) {
    const plant = async (_, { params }) => (await params).plant;
    const GET = forNext.protect(verifier, { ...requirements, plant }, (caller) =>
      Response.json(caller.email),
    );
    const params = async (request) => ({ plant: new URL(request.url).pathname.split("/")[2] });
    return getRequestListener((request) => GET(request, { params: params(request) }), NATIVE);
  },
};

/** Each serves `/:project`, and answers with a redirect, whose headers a `Response` does not let be changed. */
const REDIRECTING = {
  Express: (verifier, needs) =>
    express().get(
      "/:project",
      forExpress.protect(
        verifier,
        needs((request) => request.params.project),
      ),
      (_, response) => response.redirect(REPORTS),
    ),
  Hono(verifier, needs) {
    const guard = forHono.protect(
      verifier,
      needs((context) => context.req.param("project")),
    );
    return getRequestListener(
      new Hono().get("/:project", guard, () => Response.redirect(REPORTS)).fetch,
      NATIVE,
    );
  },
  "Next.js"(verifier, needs) {
    const route = needs((request) => new URL(request.url).pathname.slice(1));
    return getRequestListener(
      forNext.protect(verifier, route, () => Response.redirect(REPORTS)),
      NATIVE,
    );
  },
};

for (const [name, framework] of Object.entries(FRAMEWORKS)) {
  describe(name, () => {
    const serve = async (verifier, requirements = {}) =>
      (await scope.listen(framework(verifier, requirements))).url;

    test("a caller who passes reaches the handler, and others get a problem", async () => {
      const url = await serve(await demo.verifier(), READ);
      const person = await demo.person({ plant: "north" });
      const get = (plant) =>
        fetch(`${url}/plants/${plant}`, { headers: { Authorization: `Bearer ${person.token}` } });
      assert.equal(await (await get("north")).json(), person.email);

      const forbidden = await get("south");
      assert.equal(forbidden.status, 403);
      assert.equal(forbidden.headers.get("content-type"), "application/problem+json");
      assert.match(forbidden.headers.get("www-authenticate"), /^Bearer error="insufficient_scope"/);
      const { code, status, detail, missing } = await forbidden.json();
      assert.deepEqual(
        [code, status, typeof detail, missing],
        ["insufficient_permissions", 403, "string", { plant: "south" }],
      );

      await demo.admin.disable(person);
      await eventually(async () =>
        assert.equal((await (await get("north")).json()).code, "authentication_required"),
      );
    });

    test("a phone's proof passes once, and not when it is sent twice in one request", async () => {
      const url = `${await serve(await demo.verifier({ appId: "field" }))}/plants/north?page=2`;
      const headers = await phone.json("headers", "GET", url);
      const [doubled] = await once(
        httpRequest(url, { headers: { ...headers, DPoP: [headers.DPoP, headers.DPoP] } }).end(),
        "response",
      );
      assert.match(doubled.resume().headers["www-authenticate"], /^DPoP error="invalid_dpop_proof"/);
      assert.equal(await (await fetch(url, { headers })).json(), "op1.north@example.com");
      assert.equal((await fetch(url, { headers })).status, 401);
    });

    const redirecting = async (needs) => {
      const { url } = await scope.listen(REDIRECTING[name](await demo.verifier(), needs));
      return (token, project = "dam") =>
        fetch(`${url}/${project}`, { headers: { Authorization: `Bearer ${token}` }, redirect: "manual" });
    };

    test("the project may come from the request", async () => {
      const [get, { token }] = [
        await redirecting((project) => ({ project })),
        await demo.person({ project: "dam" }),
      ];
      const allowed = await get(token);
      assert.deepEqual([allowed.status, allowed.headers.get("x-ratelimit-limit")], [302, null]);
      assert.deepEqual((await (await get(token, "road")).json()).missing, { project: "road" });
    });

    test("a route may ask for a level", async () => {
      const [getMfa, getStepUp] = [
        await redirecting(() => ({ level: "mfa" })),
        await redirecting(() => ({ level: "step_up" })),
      ];
      const { token } = await demo.person();
      assert.equal((await getMfa(token)).status, 302);
      const refused = await getStepUp(token);
      assert.deepEqual([refused.status, (await refused.json()).code], [401, "step_up_required"]);
      assert.match(
        refused.headers.get("www-authenticate"),
        /^Bearer error="insufficient_user_authentication", .*acr_values="step_up"/,
      );
    });

    test("an API token's caller is told its rate, and gets 429 beyond it", async () => {
      const [get, getForbidden] = [await redirecting(() => READ), await redirecting(() => ({}))];
      const { token } = await demo.admin.addApiToken("portal", ["reports:read"]);
      const [first, forbidden] = [await get(token), await getForbidden(token)];
      assert.deepEqual(
        [first.status, first.headers.get("x-ratelimit-remaining"), forbidden.status],
        [302, "59", 403],
      );
      let limited = first;
      // Twice the rate, since a new minute may begin.
      for (let sent = 0; sent < 121 && limited.status === 302; sent++) limited = await get(token);
      assert.deepEqual([limited.status, (await limited.json()).code], [429, "rate_limited"]);
      assert.deepEqual(
        [limited.headers.get("x-ratelimit-remaining"), limited.headers.get("www-authenticate")],
        ["0", null],
      );
      assert.ok(limited.headers.get("retry-after") >= 1 && limited.headers.get("retry-after") <= 60);
      for (const { headers } of [first, forbidden, limited]) {
        assert.equal(headers.get("x-ratelimit-limit"), "60");
        assert.ok(headers.get("x-ratelimit-reset") > 0 && headers.get("x-ratelimit-reset") % 60 === 0);
        assert.ok(headers.get("x-token-expires-in") > 0 && headers.get("x-token-expires-in") <= 86_400);
      }
    });

    test("without the hub the answer is 503", async () => {
      const verifier = await demo.verifier();
      verifier.close();
      const response = await fetch(`${await serve(verifier)}/plants/north`);
      assert.deepEqual([response.status, response.headers.get("retry-after")], [503, "5"]);
    });

    test("a store that fails lets nobody in, and is the app's error", async () => {
      const store = { get: () => Promise.reject(new Error("the store is down")) };
      const url = await serve(await demo.verifier({ idleTimeout: true, store }));
      const { token } = await demo.person({ plant: "north" });
      assert.equal(
        (await fetch(`${url}/plants/north`, { headers: { Authorization: `Bearer ${token}` } })).status,
        500,
      );
    });

    test("a requirement that makes no sense fails when the route is made", () => {
      for (const slip of [
        { permission: ["a"] },
        { permissions: "a" },
        { roles: [] },
        { roles: undefined },
        { tier: "top" },
        { level: "stepup" },
        { level: undefined },
      ]) {
        assert.throws(() => framework({}, slip), TypeError);
      }
    });
  });
}

test("copies of the Next.js entry point share one follower, which starts at its first use", async (t) => {
  const { hub, options } = await startStandIn(t);
  const copy = await import("../dist/next.js?copy");
  const [one, other] = [forNext, copy].map(({ sharedVerifier }) =>
    sharedVerifier(() => ({ ...options, onError() {} })),
  );
  t.after(() => one.close());
  forNext.sharedVerifier(() => assert.fail("options were read before the first use"));
  await Promise.all([caughtUp(one), caughtUp(other)]);
  assert.equal(hub.callsTo("/keys").length, 1);
  assert.ok((await import("../dist/refusal.js?copy")).noToken() instanceof Refusal);
});
