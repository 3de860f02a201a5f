// Owns the folders, servers and processes that a test starts, and ends them with it.

import { spawn, type ChildProcess } from "node:child_process";
import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { eventually } from "./waiting.js";

export const ROOT = resolve(import.meta.dirname, "../../../..");

export const binary = (name: string): string =>
  resolve(ROOT, process.env.FIELDPASS_BIN ?? "target/debug", name);

export interface Listener {
  url: string;
  port: number;
  close: () => Promise<void>;
}

export class Process {
  stdout = "";
  output = "";
  /** Gives the exit code. */
  readonly ended: Promise<number | null>;
  readonly #child: ChildProcess;

  constructor(command: string, args: string[], env: Record<string, string> = {}, input = "") {
    // Settings meant for a developer's own hub must not reach the ones under test.
    const inherited = Object.entries(process.env).filter(([name]) => !/^(FIELDPASS|NODE_TEST)_/.test(name));
    const child = spawn(command, args, { env: { ...Object.fromEntries(inherited), ...env } });
    child.stdout.setEncoding("utf8").on("data", (text: string) => {
      this.stdout += text;
      this.output += text;
    });
    child.stderr.setEncoding("utf8").on("data", (text: string) => (this.output += text));
    child.on("error", (error) => (this.output += String(error)));
    // It may exit without reading its input.
    child.stdin.on("error", () => undefined).end(input);
    this.ended = new Promise((done) => child.on("close", done));
    this.#child = child;
  }

  async succeeded(): Promise<string> {
    const code = await this.ended;
    if (code !== 0) throw new Error(`${this.#child.spawnfile} exited with ${String(code)}:\n${this.output}`);
    return this.stdout;
  }

  /** Waits until `url` answers with anything but a server error. */
  async serving(url: string): Promise<void> {
    const isUp = await eventually(async () => {
      if (this.#child.exitCode !== null || this.#child.signalCode !== null) return false;
      const response = await fetch(url, { redirect: "manual" });
      await response.arrayBuffer();
      if (response.status >= 500) throw new Error(`${url} answered ${response.status}`);
      return true;
    }, 120).catch(() => false);
    if (!isUp) throw new Error(`${this.#child.spawnfile} did not start:\n${this.output}`);
  }

  async stop(): Promise<void> {
    this.#child.kill("SIGTERM");
    const impatience = setTimeout(() => this.#child.kill("SIGKILL"), 3000);
    await this.ended;
    clearTimeout(impatience);
  }
}

export class Scope {
  readonly #endings: (() => unknown)[] = [];

  defer(ending: () => unknown): void {
    this.#endings.push(ending);
  }

  folder(): string {
    const path = mkdtempSync(join(tmpdir(), "fieldpass-"));
    this.defer(() => {
      rmSync(path, { recursive: true, force: true });
    });
    return path;
  }

  spawn(command: string, args: string[], env?: Record<string, string>): Process {
    const started = new Process(command, args, env);
    this.defer(() => started.stop());
    return started;
  }

  async listen(handler: RequestListener, wanted = 0): Promise<Listener> {
    const server = createServer(handler).listen(wanted, "127.0.0.1");
    await once(server, "listening");
    const close = (): Promise<void> =>
      new Promise((done) => {
        server.close(() => {
          done();
        });
        server.closeAllConnections();
      });
    this.defer(close);
    const { port } = server.address() as AddressInfo;
    return { url: `http://127.0.0.1:${port}`, port, close };
  }

  /**
   * For a process that must be told its port. Holding the UDP port of the same number keeps other tests off it
   * until this scope closes. `tests/src/ports.rs` has the same rule and range.
   */
  freePort(): Promise<number> {
    return eventually(async () => {
      const port = randomInt(30_000, 32_768);
      const claim = createSocket("udp4").bind(port, "127.0.0.1").unref();
      this.defer(() => claim.close());
      await once(claim, "listening");
      const probe = await this.listen(() => undefined, port);
      await probe.close();
      return port;
    });
  }

  async close(): Promise<void> {
    for (const ending of this.#endings.splice(0).reverse()) await ending();
  }
}
