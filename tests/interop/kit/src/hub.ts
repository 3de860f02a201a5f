// The `fieldpass` binary, as a demo or as a real hub.

import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { OWNER } from "./admin.js";
import { binary, Process, type Scope } from "./scope.js";

export class Hub {
  readonly issuer: string;
  readonly data: string;
  /** Further arguments for the next start. */
  readonly args: string[] = [];
  #process: Process | undefined;

  constructor(
    private readonly scope: Scope,
    private readonly mode: "demo" | "serve",
    private readonly port: number,
    private readonly env: Record<string, string> = {},
    host = "127.0.0.1",
  ) {
    this.issuer = `http://${host}:${port}`;
    this.data = join(scope.folder(), "hub");
  }

  /** Passkeys need `localhost` as the `host`, since WebAuthn refuses an IP address. */
  static async demo(scope: Scope, env?: Record<string, string>, host?: string): Promise<Hub> {
    const hub = new Hub(scope, "demo", await scope.freePort(), env, host);
    await hub.start();
    return hub;
  }

  /** As an administrator would: `init`, then the providers in the settings file. */
  async init(providers: string): Promise<void> {
    await this.command("init", "--owner", OWNER, "--public-url", this.issuer);
    appendFileSync(join(this.data, "fieldpass.toml"), providers);
  }

  get log(): string {
    return this.#process?.output ?? "";
  }

  command(...args: string[]): Promise<string> {
    return new Process(binary("fieldpass"), [...args, "--data", this.data]).succeeded();
  }

  async start(): Promise<void> {
    const args = [this.mode, "--data", this.data, "--listen", `127.0.0.1:${this.port}`, ...this.args];
    if (this.mode === "demo") args.push("--public-url", this.issuer);
    this.#process = this.scope.spawn(binary("fieldpass"), args, this.env);
    await this.#process.serving(`${this.issuer}/readyz`);
  }

  async stop(): Promise<void> {
    await this.#process?.stop();
  }
}
