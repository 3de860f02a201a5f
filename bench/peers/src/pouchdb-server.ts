// The target of pouchdb.ts, which forks it. It sends its port, then answers each message with its traffic.

import { createServer } from "node:http";
import type { Socket } from "node:net";
import expressPouchDB from "express-pouchdb";
import PouchDB from "pouchdb-node";
import { listen } from "./loopback.js";

/** Bytes at the server's sockets since it started, headers included. */
export interface Traffic {
  up: number;
  down: number;
}

const folder = process.argv[2];
if (!folder || !process.send) throw new Error("only pouchdb.js starts this server");
process.on("disconnect", () => process.exit());

const app = expressPouchDB({ mode: "minimumForPouchDB" });
await app.setPouchDB(PouchDB.defaults({ prefix: `${folder}/` }));

const sockets: Socket[] = [];
const server = createServer(app).on("connection", (socket) => sockets.push(socket));
process.on("message", () => {
  process.send?.({
    up: sockets.reduce((sum, socket) => sum + socket.bytesRead, 0),
    down: sockets.reduce((sum, socket) => sum + socket.bytesWritten, 0),
  } satisfies Traffic);
});
process.send(await listen(server));
