// The agent in a service worker: it sends the queue when no tab is open to do so.

import { Core, type AgentOptions } from "./core.js";
import { cancelled } from "./errors.js";
import { pending } from "./store/queue.js";
import { syncTag } from "./sync/background.js";
import { hasUnsent, Pass } from "./sync/pass.js";
import { PATIENT } from "./turns.js";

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
  const core = new Core(options);
  const { database } = core.store;
  const send = async (hasTurn: boolean): Promise<void> => {
    const { identity } = (await core.store.read()).ledger;
    const isWiping = identity?.standing !== "active";
    if (!identity || !(isWiping || (await pending(database)) > 0 || (await hasUnsent(core, false)))) return;
    // Two uploads at once would cut each other off.
    if (!hasTurn) throw cancelled();
    const { wiped } = await new Pass(core).runInTurn();
    await (wiped ? options.onWiped?.() : core.witness.note(await pending(database)));
  };
  try {
    // An open tab gets the first chance, and gives up its turn as it closes.
    await core.turns.take("watch", PATIENT, () => core.turns.take("sync", PATIENT, send));
  } finally {
    core.close();
  }
}
