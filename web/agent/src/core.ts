// The state that the agent's operations share, in one tab or in the service worker.

import { AgentError } from "./errors.js";
import { Events } from "./events.js";
import { HubClient } from "./hub-client.js";
import { pending } from "./store/queue.js";
import { Store } from "./store/store.js";
import { EvictionDetector } from "./store/eviction.js";
import { newBudgets } from "./sync/budgets.js";
import { HubClock } from "./hub-time.js";
import { JobLocks } from "./job-locks.js";

export interface AgentOptions {
  /** Names the database, the locks and the channel. One origin can hold several agents. */
  name?: string;
}

export class Core {
  readonly name: string;
  readonly events: Events;
  readonly locks: JobLocks;
  readonly store: Store;
  readonly evictionDetector: EvictionDetector;
  readonly hub = new HubClient();
  readonly hubClock = new HubClock();
  readonly budgets = newBudgets();
  /** Whether the hub answered the last try of any tab. Unknown before the first. */
  isHubReachable: boolean | undefined;
  /** This tab saw a wipe. A wipe leaves nothing in storage, so only such a tab can report it. */
  sawWipe = false;
  /** When the last clean-up ran, by `performance.now`, and how much has been sent since. */
  lastCleanup = { at: -Infinity, sent: 0 };

  constructor({ name = "fieldpass" }: AgentOptions) {
    if (!/^[\w-]{1,64}$/.test(name)) throw new TypeError("name must be 1 to 64 letters, digits, _ or -");
    requireSupport();
    this.name = name;
    this.events = new Events(name);
    this.locks = new JobLocks(name);
    this.evictionDetector = new EvictionDetector(name);
    this.store = new Store(name, this.locks, () => {
      this.events.emitHere({ type: "changed" });
    });
    this.events.on((message) => {
      if (message.type === "wiped") {
        this.sawWipe = true;
        this.evictionDetector.forgetHere();
      } else if (message.type === "link" && message.isUp !== this.isHubReachable) {
        this.isHubReachable = message.isUp;
        this.events.emitHere({ type: "changed" });
      }
    });
  }

  announceChange(): void {
    this.events.emit({ type: "changed" });
  }

  /** Announces a change, and wakes the watcher to tell the hub. */
  notifyNewWork(): void {
    this.announceChange();
    this.events.emit({ type: "stirred" });
  }

  /**
   * Records how many captures an eviction would lose. It never fails, because the change before it is stored
   * already.
   */
  async noteUnsent(): Promise<void> {
    try {
      const count = await pending(this.store.database);
      // The store is read after the count. If it has just been cleared, its count of zero must not hide the
      // loss.
      if ((await this.store.read()).metadata.identity?.standing === "active")
        await this.evictionDetector.note(count);
    } catch {
      // The detector keeps its last count.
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
