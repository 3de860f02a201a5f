// Runs the watcher in one tab at a time, and wakes it on start, focus and reconnect.

import type { Core } from "../core.js";
import { status } from "../status.js";
import { SECOND, sleep } from "../time.js";
import { withChildAbort } from "../job-locks.js";
import { Watcher } from "./watcher.js";

/** How often the state is checked, for changes that time alone makes. */
const STATE_POLL_INTERVAL = 5 * SECOND;

const isInFront = (): boolean => "document" in globalThis && document.visibilityState === "visible";

export async function watch(core: Core, signal: AbortSignal): Promise<void> {
  await Promise.all([competeToWatch(core, signal), tick(core, signal)]);
}

/**
 * Competes with other tabs to run the watcher. A browser slows or freezes a hidden tab, so the one in front
 * takes over.
 */
async function competeToWatch(core: Core, signal: AbortSignal): Promise<void> {
  const watcher = new Watcher(core);
  const tab = { isLeading: false, takesOver: isInFront(), restart: (): void => undefined };
  const cameToFront = (): void => {
    if (!isInFront()) return;
    if (tab.isLeading) {
      core.events.emit({ type: "stirred" });
    } else {
      tab.takesOver = true;
      tab.restart();
    }
  };
  // A request that was out when the network changed may never end, so the watcher starts afresh.
  const networkChanged = (): void => {
    tab.takesOver = tab.isLeading;
    tab.restart();
  };
  for (const type of ["online", "offline"]) addEventListener(type, networkChanged, { signal });
  for (const type of ["focus", "pageshow", "visibilitychange"])
    addEventListener(type, cameToFront, { signal });

  while (!signal.aborted) {
    await withChildAbort(signal, async (attempt) => {
      const { takesOver } = tab;
      Object.assign(tab, { takesOver: false, restart: attempt.abort.bind(attempt) });
      await core.locks.lead("watch", takesOver, attempt.signal, (holding) => {
        tab.isLeading = true;
        return watcher.run(holding);
      });
      tab.isLeading = false;
    });
    // A page that is going away is refused every lock at once.
    await sleep(20, signal);
  }
}

async function tick(core: Core, signal: AbortSignal): Promise<void> {
  let last = "";
  while (!signal.aborted) {
    const { state, offlineSecondsLeft = 0 } = (await status(core).catch(() => undefined)) ?? {};
    const present = `${state ?? ""} ${Math.floor(offlineSecondsLeft / 60)}`;
    if (present !== last) core.events.emitHere({ type: "changed" });
    last = present;
    await sleep(STATE_POLL_INTERVAL, signal);
  }
}
