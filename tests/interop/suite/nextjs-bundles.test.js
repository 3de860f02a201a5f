// Next.js builds the proxy, the page and each route as separate bundles.

import assert from "node:assert/strict";
import { test } from "node:test";
import { readReports, runExample, StandInHub } from "@fieldpass/test-kit";
import { encode } from "next-auth/jwt";
import { scope } from "./support.js";

test("all of a Next.js app's bundles follow the feed as one", async () => {
  const hub = await StandInHub.start(scope);
  const credentials = { id: "portal", secret: "unused", serviceToken: "unused" };
  const app = await runExample(scope, hub.issuer, credentials, "nextjs", await scope.freePort());
  const access_token = await hub.token();
  const salt = "authjs.session-token";
  const headers = {
    Cookie: `${salt}=${await encode({ token: { access_token }, secret: app.cookieSecret, salt })}`,
  };

  assert.equal((await readReports(app, access_token)).status, 200);
  for (const path of ["/", "/api/auth/session"]) {
    assert.match(await (await fetch(app.url + path, { headers })).text(), /staff@example\.com/);
  }
  assert.equal(
    hub.callsTo("/api/v1/revocations").filter(({ searchParams }) => !searchParams.has("after")).length,
    1,
  );
});
