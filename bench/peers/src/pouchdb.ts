// Times PouchDB replicating a backlog of readings to a server in another process, and counts the bytes.

import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync } from "node:fs";
import { Agent } from "node:http";
import { join, resolve } from "node:path";
import PouchDB from "pouchdb-node";
import { HOST } from "./loopback.js";
import type { Traffic } from "./pouchdb-server.js";

const BATCH = 500;

async function store(database: PouchDB, readings: object[]): Promise<void> {
  // Ids that rise, as PouchDB advises: they are kinder to LevelDB than its random ones, and shorter.
  const documents = readings.map((reading, index) => ({ ...reading, _id: String(index).padStart(8, "0") }));
  for (let start = 0; start < documents.length; start += BATCH) {
    const refused = (await database.bulkDocs(documents.slice(start, start + BATCH))).find(({ ok }) => !ok);
    if (refused) throw new Error(`PouchDB refused a reading: ${String(refused.message)}`);
  }
}

const [readingsFile, folder] = process.argv.slice(2);
if (!readingsFile || !folder) {
  console.error("usage: pouchdb.js READINGS_FILE FOLDER");
  process.exit(2);
}
const lines = readFileSync(readingsFile, "utf8").split("\n");
const readings = lines.filter(Boolean).map((line) => JSON.parse(line) as object);

// New databases every time: a checkpoint from an earlier run would leave nothing to send.
mkdirSync(folder, { recursive: true });
const source = new PouchDB(mkdtempSync(resolve(folder, "pouchdb-source-")));
await store(source, readings);

const server = fork(
  join(import.meta.dirname, "pouchdb-server.js"),
  [mkdtempSync(resolve(folder, "pouchdb-target-"))],
  {
    env: { ...process.env, NODE_ENV: "production" },
  },
);
server.on("exit", (code) => {
  if (code !== 0) throw new Error("the PouchDB server stopped");
});
const reply = async () => (await once(server, "message"))[0] as unknown;
const traffic = async () => {
  server.send("traffic");
  return (await reply()) as Traffic;
};

// Left alone, its HTTP client opens a connection for every request.
const agent = new Agent({ keepAlive: true });
const target = new PouchDB(`http://${HOST}:${(await reply()) as number}/readings`, {
  fetch: (url, options) => PouchDB.fetch(url, { ...options, agent }),
});
// Creates the target, which is set-up and so neither timed nor counted.
await target.info();

const before = await traffic();
const start = performance.now();
await source.replicate.to(target, { batch_size: BATCH });
const seconds = (performance.now() - start) / 1000;
const after = await traffic();

const { doc_count: arrived } = await target.info();
if (arrived !== readings.length) throw new Error(`${arrived} of ${readings.length} readings arrived`);
const up = after.up - before.up;
const down = after.down - before.down;
console.log(JSON.stringify({ name: `PouchDB ${PouchDB.version}`, seconds, up, down }));

server.disconnect();
agent.destroy();
await source.close();
