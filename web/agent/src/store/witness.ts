// Notices that the browser has cleared the store, which the store itself cannot say.
//
// The count of unsent captures is noted in memory and in a cookie. Browsers evict an origin's databases
// and leave its cookies, and a tab that is open remembers even when both are cleared.

import { DAY } from "../time.js";
import type { Loss } from "./ledger.js";

const cookies = (): CookieStore | undefined => ("cookieStore" in globalThis ? cookieStore : undefined);

export class Witness {
  #pending: number | undefined;
  readonly #cookie: string;

  constructor(name: string) {
    this.#cookie = `${name}-unsent`;
  }

  /** For a device that is enrolled. It never fails: cookies may be turned off. */
  async note(pending: number): Promise<void> {
    if (pending === this.#pending) return;
    this.#pending = pending;
    const cookie = { name: this.#cookie, value: String(pending), expires: Date.now() + 400 * DAY };
    await cookies()
      ?.set({ ...cookie, sameSite: "strict" })
      .catch(() => undefined);
  }

  /** For a store that has no identity: what it held when it last had one. */
  async loss(): Promise<Loss | undefined> {
    const cookie = await cookies()
      ?.get(this.#cookie)
      .catch(() => undefined);
    const count = cookie?.value === undefined ? this.#pending : Number(cookie.value) || 0;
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
