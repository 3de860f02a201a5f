// Loads the policy engine, if the app has opted in, and only once a lease has policies.

import type { Core } from "./core.js";
import { AgentError, messageOf } from "./errors.js";
import type { Judge } from "./protocol/policy.js";

export interface PolicyOptions {
  /**
   * Opts in to policies: `async () => (await import("@fieldpass/agent/cedar")).loadCedar(url)`. It is called
   * when a lease has policies, and again after a failure.
   */
  policies?: () => Promise<Judge>;
}

export class LazyJudge {
  loaded: Judge | undefined;
  #loading: Promise<void> | undefined;

  constructor(
    core: Core,
    private readonly loader: PolicyOptions["policies"],
  ) {
    if (!loader) return;
    // The first question may be asked where there is no signal, so the download does not wait for it.
    const prepare = async (): Promise<void> => {
      if (this.loaded || this.#loading || core.isHubReachable === false) return;
      if ((await core.store.read()).secrets.operators.some(({ lease }) => lease.judged)) await this.load();
    };
    core.events.on(({ type }) => {
      // A wipe takes the stored copy too.
      if (type === "wiped") this.loaded = undefined;
      if (type === "changed") prepare().catch(() => undefined);
    });
  }

  load(): Promise<void> {
    return (this.#loading ??= this.#load().finally(() => (this.#loading = undefined)));
  }

  async #load(): Promise<void> {
    if (!this.loader) {
      const message = "This app has policies, and its agent was made without the option `policies`.";
      throw new AgentError("failed", { code: "policies_unsupported", message });
    }
    try {
      const judge: unknown = await this.loader();
      if (typeof judge !== "function") throw new TypeError("the option `policies` gave no judge");
      this.loaded = judge as Judge;
    } catch (cause) {
      const message = `Cedar, which judges this app's policies, could not be loaded: ${messageOf(cause)}.`;
      throw new AgentError("unreachable", { code: "policies_not_loaded", message }, { cause });
    }
  }
}
