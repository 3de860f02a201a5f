// The agent in a service worker: it sends the queue when no tab is open to do so.

import { Core, type AgentOptions } from "./core.js";
import { cancelled } from "./errors.js";
import { pending } from "./store/queue.js";
import { syncTag } from "./sync/background.js";
import { hasUnsent, Pass } from "./sync/run.js";
import { PATIENT } from "./job-locks.js";

export interface BackgroundOptions extends AgentOptions {
  /** Called when a sync here has wiped the device, so that the app can erase what it keeps itself. */
  onWiped?: () => Promise<void>;
}

interface SyncEvent extends Event {
  tag: string;
  waitUntil(work: Promise<unknown>): void;
}

/** Call it as the worker's script starts. It does nothing in a browser that has no Background Sync. */
export function syncInBackground(options: BackgroundOptions = {}): void {
  addEventListener("sync", (event) => {
    const sync = event as SyncEvent;
    if (sync.tag === syncTag(options.name ?? "fieldpass")) sync.waitUntil(sendAll(options));
  });
}

/** A failure makes the browser try again later. */
async function sendAll(options: BackgroundOptions): Promise<void> {
  const [core, settled] = [new Core(options), new AbortController()];
  const isSettled = async (): Promise<boolean> => {
    const { identity } = (await core.store.read()).ledger;
    if (identity?.standing !== "active") return !identity;
    return (await pending(core.store.database)) === 0 && !(await hasUnsent(core, false));
  };
  const send = async (): Promise<void> => {
    if (await isSettled()) return;
    const pass = new Pass(core);
    try {
      // Two uploads at once would cut each other off, so this turn is never taken by force.
      if (!(await core.turns.takeIfFree("sync", PATIENT, () => pass.runInTurn()))) throw cancelled();
    } finally {
      // Even if the wipe's last step failed: no later sync can tell that there was one.
      if (pass.report.wiped) await options.onWiped?.();
    }
  };
  const look = (): void => {
    isSettled().then(
      (isDone) => {
        if (isDone) settled.abort();
      },
      () => undefined,
    );
  };
  core.events.on(look);
  look();
  try {
    // An open tab gets the first chance, and gives up its turn as it closes.
    if (!(await core.turns.takeIfFree("watch", PATIENT, send, settled.signal))) await send();
  } finally {
    core.close();
  }
}
