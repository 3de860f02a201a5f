// Keycloak in production mode, serving keycloak-realm.json from a new database under the given folder.

import { spawn } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, openSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { announce, exitWithBenchmark } from "./launcher.js";
import { freePort, HOST } from "./loopback.js";

const USAGE = 2;
const UNAVAILABLE = 3;
const START_WITHIN_MS = 300_000;

function fail(code: number, reason: string): never {
  console.error(reason);
  process.exit(code);
}

async function answers(url: string): Promise<boolean> {
  try {
    return (await fetch(url, { method: "HEAD", signal: AbortSignal.timeout(10_000) })).ok;
  } catch {
    return false;
  }
}

/** kc.sh starts the JVM as its only child. */
function childOf(parent: number): number {
  const children = readFileSync(`/proc/${parent}/task/${parent}/children`, "utf8").trim();
  return /^\d+$/.test(children) ? Number(children) : fail(1, "Keycloak's JVM was not found");
}

const folder = process.argv[2] ?? fail(USAGE, "usage: keycloak.js FOLDER");
const home = resolve(
  import.meta.dirname,
  "../../..",
  process.env.CARGO_TARGET_DIR || "target",
  "tools/keycloak",
);
if (!existsSync(join(home, "installed")))
  fail(UNAVAILABLE, "Keycloak is not installed: run make bench-peers");

exitWithBenchmark();
mkdirSync(folder, { recursive: true });
const data = mkdtempSync(resolve(folder, "keycloak-"));
const logFile = join(data, "keycloak.log");
const log = openSync(logFile, "a");
const port = await freePort();
const origin = `http://${HOST}:${port}`;

// With health and metrics off there is no management port, and a local cache opens none for a cluster.
const script = spawn(
  join(home, "server/bin/kc.sh"),
  [
    "start",
    "--optimized",
    "--import-realm",
    "--cache=local",
    "--http-enabled=true",
    `--http-host=${HOST}`,
    `--http-port=${port}`,
    `--http-management-host=${HOST}`,
    `--hostname=${origin}`,
    `--db-url=jdbc:h2:file:${join(data, "keycloak")};NON_KEYWORDS=VALUE`,
  ],
  {
    detached: true,
    stdio: ["ignore", log, log],
    env: {
      ...process.env,
      JAVA_HOME: join(home, "jdk"),
      // Keycloak looks for SSSD on the system bus, which a benchmark has no business with.
      DBUS_SYSTEM_BUS_ADDRESS: `unix:path=${join(home, "no-bus")}`,
      // Its default heap is small, and its default collector spends CPU on short pauses, which are not measured.
      JAVA_OPTS_KC_HEAP: "-Xms2g -Xmx2g",
      JAVA_OPTS_APPEND: [
        "-XX:-UseG1GC -XX:+UseParallelGC",
        // Its transaction manager would otherwise hold a second port, only to use the number as an id.
        "-DCoreEnvironmentBean.processImplementationClassName=com.arjuna.ats.internal.arjuna.utils.UuidProcessId",
      ].join(" "),
    },
  },
);
const stopped = () => fail(1, `Keycloak stopped: see ${logFile}`);
script.on("error", stopped).on("exit", stopped);
const group = script.pid ?? stopped();
process.on("exit", () => {
  try {
    // The database is thrown away, so nothing needs an orderly shutdown.
    process.kill(-group, "SIGKILL");
  } catch {
    // It had already stopped.
  }
});

const endpoints = `${origin}/realms/bench/protocol/openid-connect`;
while (!(await answers(`${endpoints}/certs`))) {
  if (performance.now() > START_WITHIN_MS) fail(1, `Keycloak did not start: see ${logFile}`);
  await sleep(500);
}
announce({
  name: `Keycloak ${readFileSync(join(home, "installed"), "utf8").trim()}`,
  pid: childOf(group),
  token_endpoint: `${endpoints}/token`,
  client_id: "field",
  sign_in: {
    grant_type: "password",
    username: "operator",
    password: "only-for-the-benchmark",
    scope: "openid",
  },
});
