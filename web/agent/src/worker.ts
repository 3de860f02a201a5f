// The agent in a service worker: it sends the queue when no tab is open to do so.

import { Core, type AgentOptions } from "./core.js";
import { cancelled } from "./errors.js";
import { pending } from "./store/queue.js";
import { syncTag } from "./sync/background.js";
import { hasUnsent, SyncRun } from "./sync/run.js";
import { JOB_LOCK_TIMEOUT } from "./job-locks.js";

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
  const settled = new AbortController();
  const isSettled = async (): Promise<boolean> => {
    const { identity } = (await core.store.read()).metadata;
    if (identity?.standing !== "active") return !identity;
    return (await pending(core.store.database)) === 0 && !(await hasUnsent(core, false));
  };
  const send = async (): Promise<void> => {
    if (await isSettled()) return;
    const syncRun = new SyncRun(core);
    try {
      // Two uploads at once would cut each other off, so this lock is never stolen.
      if (!(await core.locks.runIfFree("sync", JOB_LOCK_TIMEOUT, () => syncRun.runUnderLock())))
        throw cancelled();
    } finally {
      // This runs even if the wipe's last step failed, because no later sync can tell that there was a wipe.
      if (syncRun.report.wiped) await options.onWiped?.();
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
    // An open tab gets the first chance, and releases the lock as it closes.
    if (!(await core.locks.runIfFree("watch", JOB_LOCK_TIMEOUT, send, settled.signal))) await send();
  } finally {
    core.close();
  }
}
