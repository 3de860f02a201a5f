// One bounded HTTP exchange. It avoids `fetch`, which Next.js replaces with one that caches and that is
// tied to the request being served.

import http from "node:http";
import https from "node:https";

const MAX_REPLY_BYTES = 4 << 20;

export interface Call {
  url: string;
  headers?: Record<string, string>;
  /** Makes it a POST. */
  body?: string;
  timeoutSeconds: number;
  maxReplyBytes?: number;
  /** It does not keep the process alive. */
  inBackground?: boolean;
}

export interface Reply {
  status: number;
  headers: http.IncomingHttpHeaders;
  text: string;
}

export function isSecure(address: string): boolean {
  if (!URL.canParse(address)) return false;
  const { protocol, hostname } = new URL(address);
  const isLoopback = /^(localhost|\[::1\]|127(\.\d+){3})$/.test(hostname);
  return protocol === "https:" || (protocol === "http:" && isLoopback);
}

/** Follows no redirect, so the service token goes nowhere but to the hub. */
export function send(call: Call, signal?: AbortSignal): Promise<Reply> {
  return new Promise((resolve, reject) => {
    const url = new URL(call.url);
    const method = call.body === undefined ? "GET" : "POST";
    const request = (url.protocol === "https:" ? https : http).request(url, {
      method,
      headers: call.headers,
      signal,
    });
    let mayRepeat = true;
    const fail = (error: Error): void => {
      mayRepeat = false;
      reject(error);
      request.destroy();
    };
    // On the whole exchange, since a half-dead connection may never close or may only trickle.
    const deadline = setTimeout(fail, call.timeoutSeconds * 1000, new Error("no answer in time")).unref();
    request.on("close", () => {
      clearTimeout(deadline);
    });
    request.on("error", (error: NodeJS.ErrnoException) => {
      // The hub may close a pooled connection just as it is used. Every call here is safe to repeat.
      if (mayRepeat && request.reusedSocket && error.code === "ECONNRESET") resolve(send(call, signal));
      else reject(error);
    });
    if (call.inBackground) request.on("socket", (socket) => socket.unref());
    request.on("response", (response) => {
      mayRepeat = false;
      const chunks: Buffer[] = [];
      let size = 0;
      response.on("error", fail);
      response.on("data", (chunk: Buffer) => {
        chunks.push(chunk);
        size += chunk.length;
        if (size > (call.maxReplyBytes ?? MAX_REPLY_BYTES)) fail(new Error("the answer is too large"));
      });
      response.on("end", () => {
        resolve({
          status: response.statusCode ?? 0,
          headers: response.headers,
          text: Buffer.concat(chunks).toString(),
        });
      });
    });
    request.end(call.body);
  });
}
