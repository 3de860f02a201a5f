// Every peer listens on loopback only, on a port that the system picks.

import { once } from "node:events";
import { createServer, type AddressInfo, type Server } from "node:net";

export const HOST = "127.0.0.1";

export async function listen(server: Server): Promise<number> {
  await once(server.listen(0, HOST), "listening");
  return (server.address() as AddressInfo).port;
}

/** For a program that must be told its port. */
export async function freePort(): Promise<number> {
  const server = createServer();
  const port = await listen(server);
  await once(server.close(), "close");
  return port;
}
