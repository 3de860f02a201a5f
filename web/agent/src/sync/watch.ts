// Runs the watcher in one tab at a time, and wakes it on start, focus and reconnect.

import type { Core } from "../core.js";
import { status } from "../status.js";
import { SECOND, sleep } from "../time.js";
import { within } from "../job-locks.js";
import { Watcher } from "./watcher.js";

/** How often the state is looked at, for changes that time alone makes. */
const TICK = 5 * SECOND;

const isInFront = (): boolean => "document" in globalThis && document.visibilityState === "visible";

export async function watch(core: Core, signal: AbortSignal): Promise<void> {
  await Promise.all([takePart(core, signal), tick(core, signal)]);
}

/** A browser slows or freezes a tab that is out of sight, so the one in front takes the job over. */
async function takePart(core: Core, signal: AbortSignal): Promise<void> {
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
    await within(signal, async (stint) => {
      const { takesOver } = tab;
      Object.assign(tab, { takesOver: false, restart: stint.abort.bind(stint) });
      await core.turns.lead("watch", takesOver, stint.signal, (turn) => {
        tab.isLeading = true;
        return watcher.run(turn);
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
    await sleep(TICK, signal);
  }
}
