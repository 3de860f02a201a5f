// The link between a browser and the hub, which a test can break.

import { request } from "node:http";

/**
 * A fault is a function of one exchange. It may call `forward` any number of times, and gives the reply for
 * the browser, or nothing to cut the connection.
 */
export class Proxy {
  /** Every exchange since `reset`, preflights aside. */
  log = [];
  #faults = [];

  static async start(scope, hubPort) {
    const proxy = new Proxy();
    proxy.hubPort = hubPort;
    const serve = (incoming, outgoing) => proxy.#serve(incoming, outgoing).catch(() => outgoing.destroy());
    proxy.port = (await scope.listen(serve, await scope.freePort())).port;
    return proxy;
  }

  reset() {
    [this.log, this.#faults] = [[], []];
  }

  /** Gives the function that ends the fault. The latest fault that matches a path wins. */
  on(path, fault) {
    const entry = { path, fault };
    this.#faults.unshift(entry);
    return () => (this.#faults = this.#faults.filter((other) => other !== entry));
  }

  /** No signal: every connection is cut, those that are waiting too. */
  cut() {
    for (const exchange of this.log) exchange.drop();
    const mend = this.on(/^/, () => undefined);
    this.isCut = true;
    return () => {
      this.isCut = false;
      mend();
    };
  }

  seen(path) {
    return this.log.filter(({ url }) => path.test(url));
  }

  async #serve(incoming, outgoing) {
    const { method, url, headers } = incoming;
    const body = Buffer.concat(await incoming.toArray());
    const gone = new AbortController();
    outgoing.on("close", () => gone.abort());
    // With `most`, the link breaks after that many bytes of the body.
    const forward = (most = Infinity) =>
      new Promise((resolve, reject) => {
        const options = { host: "127.0.0.1", port: this.hubPort, method, path: url, headers };
        const onward = request({ ...options, signal: gone.signal, agent: false }, (reply) => {
          const whole = (parts) => ({
            status: reply.statusCode,
            headers: reply.headers,
            body: Buffer.concat(parts),
          });
          reply.toArray().then(whole).then(resolve, reject);
        }).on("error", reject);
        if (most >= body.length) onward.end(body);
        else onward.write(body.subarray(0, most), () => onward.socket.end());
      });
    const exchange = {
      ended: new Promise((resolve) => outgoing.on("close", resolve)),
      method,
      url,
      headers,
      body,
      forward,
      drop: () => outgoing.writableEnded || outgoing.destroy(),
    };
    const isPreflight = method === "OPTIONS";
    if (!isPreflight) this.log.push(exchange);
    const fault = (!isPreflight || this.isCut) && this.#faults.find(({ path }) => path.test(url))?.fault;
    const reply = (exchange.reply = await (fault ? fault(exchange) : forward()));
    if (!reply) return outgoing.destroy();
    // Chromium repeats a request by itself if a connection that it reused is cut, which would hide the fault.
    const own = { "content-length": Buffer.byteLength(reply.body ?? ""), connection: "close" };
    const passed = Object.entries(reply.headers ?? {}).filter(([name]) => name !== "transfer-encoding");
    const allowed = {
      "access-control-allow-origin": headers.origin ?? "*",
      "access-control-expose-headers": "*",
    };
    outgoing.writeHead(reply.status, { ...allowed, ...Object.fromEntries(passed), ...own }).end(reply.body);
  }
}

export const SYNC = /^\/api\/v1\/device\/sync/;
export const TOKEN = /^\/oauth\/token/;
export const ENROLL = /^\/api\/v1\/device\/enroll/;
export const CHUNK = /^\/api\/v1\/device\/attachments/;
export const DEVICE = /^\/(api\/v1\/device|oauth\/token)/;

/** The hub does the work, and the browser never hears of it. */
export const loseReply = async ({ forward }) => void (await forward());

/** As `loseReply`, for the first `count` requests that the hub accepts. */
export function loseReplies(count) {
  return async ({ forward }) => {
    const reply = await forward();
    return reply.status === 200 && count-- > 0 ? undefined : reply;
  };
}
