// What the agent's operations share, in one tab or in the service worker.

import { AgentError } from "./errors.js";
import { Events } from "./events.js";
import { HubClient } from "./hub-client.js";
import { pending } from "./store/queue.js";
import { Store } from "./store/store.js";
import { Witness } from "./store/eviction.js";
import { newPace } from "./sync/budgets.js";
import { Reckoning } from "./time.js";
import { Turns } from "./job-locks.js";

export interface AgentOptions {
  /** Names the database, the locks and the channel. One origin can hold several agents. */
  name?: string;
}

export class Core {
  readonly name: string;
  readonly events: Events;
  readonly turns: Turns;
  readonly store: Store;
  readonly witness: Witness;
  readonly hub = new HubClient();
  readonly reckoning = new Reckoning();
  readonly pace = newPace();
  /** Whether the hub answered the last try of any tab. Unknown before the first. */
  isLinkUp: boolean | undefined;
  /** A wipe leaves nothing in storage, so only those who saw it can tell of it. */
  sawWipe = false;
  /** When kept captures were last cleared away, by `performance.now`, and how much has been sent since. */
  tidied = { at: -Infinity, sent: 0 };

  constructor({ name = "fieldpass" }: AgentOptions) {
    if (!/^[\w-]{1,64}$/.test(name)) throw new TypeError("name must be 1 to 64 letters, digits, _ or -");
    requireSupport();
    this.name = name;
    this.events = new Events(name);
    this.turns = new Turns(name);
    this.witness = new Witness(name);
    this.store = new Store(name, this.turns, () => {
      this.events.emitHere({ type: "changed" });
    });
    this.events.on((message) => {
      if (message.type === "wiped") {
        this.sawWipe = true;
        this.witness.forgetHere();
      } else if (message.type === "link" && message.isUp !== this.isLinkUp) {
        this.isLinkUp = message.isUp;
        this.events.emitHere({ type: "changed" });
      }
    });
  }

  announce(): void {
    this.events.emit({ type: "changed" });
  }

  /** Announces a change that the hub should hear of. */
  stir(): void {
    this.announce();
    this.events.emit({ type: "stirred" });
  }

  /** Tells the witness how much would be lost. It never fails, since what it follows is stored already. */
  async noteUnsent(): Promise<void> {
    try {
      const count = await pending(this.store.database);
      // Read second, so that the empty count of a store that has just been cleared cannot hide the loss.
      if ((await this.store.read()).ledger.identity?.standing === "active") await this.witness.note(count);
    } catch {
      // The witness keeps its last count.
    }
  }

  close(): void {
    this.events.close();
    this.store.database.close();
  }
}

function requireSupport(): void {
  const lacking = [
    !globalThis.isSecureContext && "a secure context (HTTPS)",
    !("navigator" in globalThis && "locks" in navigator) && "Web Locks",
    ...["indexedDB", "BroadcastChannel", "CompressionStream"].filter((name) => !(name in globalThis)),
  ].filter(Boolean);
  if (lacking.length > 0) {
    const message = `Fieldpass needs a browser with ${lacking.join(", ")}.`;
    throw new AgentError("failed", { code: "unsupported", message });
  }
}
