// Detects that the browser has cleared the store, which the store itself cannot show.
//
// The count of unsent captures is noted in memory and in a cookie. Browsers evict an origin's databases
// and leave its cookies, and a tab that is open remembers even when both are cleared.

import { DAY } from "../time.js";
import type { Loss } from "./metadata.js";

const cookies = (): CookieStore | undefined => ("cookieStore" in globalThis ? cookieStore : undefined);

export class EvictionDetector {
  #pending: number | undefined;
  readonly #cookie: string;

  constructor(name: string) {
    // Ports share their cookies, and not their databases.
    this.#cookie = `${name}-unsent${location.port}`;
  }

  /**
   * Records an enrolled device's count of unsent captures. It never fails, even if cookies are turned off.
   */
  async note(pending: number): Promise<void> {
    this.#pending = pending;
    if ((await this.#noted()) === pending) return;
    const cookie = { name: this.#cookie, value: String(pending), expires: Date.now() + 400 * DAY };
    await cookies()
      ?.set({ ...cookie, sameSite: "strict" })
      .catch(() => undefined);
  }

  async #noted(): Promise<number | undefined> {
    const cookie = await cookies()
      ?.get(this.#cookie)
      .catch(() => undefined);
    return cookie?.value === undefined ? undefined : Number(cookie.value) || 0;
  }

  /** For a store that has no identity: what it held when it last had one. */
  async loss(): Promise<Loss | undefined> {
    const count = (await this.#noted()) ?? this.#pending;
    if (count === undefined) return undefined;
    const message = `The browser cleared this app's storage. Unsent captures that were lost: ${count}.`;
    return { code: "storage_cleared", count, message };
  }

  async forget(): Promise<void> {
    this.forgetHere();
    await cookies()
      ?.delete(this.#cookie)
      .catch(() => undefined);
  }

  forgetHere(): void {
    this.#pending = undefined;
  }
}
