// Ends a sign-in that this app has not seen for a while.

import type { Hub } from "./hub.js";
import type { Settings } from "./options.js";
import { invalidToken } from "./refusal.js";

/** A sign-in that comes back after its record has gone looks new, so records outlast refresh tokens. */
const REMEMBER_SECONDS = 30 * 24 * 3600;
const REVOKE_EVERY_SECONDS = 60;

export async function recordActivity(
  sid: string,
  token: string,
  hub: Hub,
  settings: Settings,
): Promise<void> {
  const { idleSeconds, store, report } = settings;
  if (idleSeconds === undefined) return;
  const key = `fieldpass:seen:${sid}`;
  // The wall clock, since processes share these records.
  const now = Date.now();
  const isIdle = now - Number((await store.get(key)) ?? now) > idleSeconds * 1000;
  // Zero keeps it idle, even if the clock is later set back.
  await store.set(key, isIdle ? "0" : String(now), Math.ceil(idleSeconds) + REMEMBER_SECONDS);
  if (!isIdle) return;

  if (await store.add(`fieldpass:revoking:${sid}`, "", REVOKE_EVERY_SECONDS)) hub.revoke(token).catch(report);
  throw invalidToken("This sign-in was idle for too long. Sign in again.");
}
