// Holds the app's service token, and fetches the next one before it runs out.
//
// Fetching leaves the old token only 48 hours, so the store is first shown to work. Within those hours the hub
// gives the same successor to whoever asks. So processes need no lock, and a lost reply or a failed save is
// mended by asking again. The hub's replies drive it all: the revocation feed brings one every few seconds.

import { createHash } from "node:crypto";
import type { Settings } from "./options.js";
import { keptOf, readEntries, type Kept, type ServiceTokenStore } from "./token-store.js";

const DAY = 86_400;
const ROTATE_UNDER_SECONDS = 30 * DAY;
const OVERLAP_SECONDS = 2 * DAY;
const LONGEST_PAUSE_SECONDS = 300;

/** The seconds that the hub says a token has left, or that it no longer takes it. */
type Standing = number | "refused";

export class ServiceToken {
  readonly #entry: string;
  #held: Kept;
  #isTending = false;
  #tendedAt = -Infinity;
  #failures = 0;

  constructor(
    private readonly settings: Settings,
    private readonly fetchNext: (token: string) => Promise<Kept>,
  ) {
    this.#entry = createHash("sha256").update(settings.serviceToken).digest("hex");
    this.#held = { token: settings.serviceToken, expires_at: 0 };
  }

  get current(): string {
    return this.#held.token;
  }

  /** Before the first call, since the configured token may be long dead. */
  async load(): Promise<void> {
    const { serviceTokenStore: store, report } = this.settings;
    if (store) await this.#reconcile(store).catch(report);
  }

  /** Starts whatever is due, in the background. */
  heard(token: string, standing: Standing): void {
    if (token !== this.current || this.#isTending) return;
    const { serviceTokenStore: store, report } = this.settings;
    const isDue = standing === "refused" || standing < ROTATE_UNDER_SECONDS;
    const restedSeconds = (performance.now() - this.#tendedAt) / 1000;
    if (!store) {
      if (standing === "refused" || !isDue || restedSeconds < DAY) return;
      this.#tendedAt = performance.now();
      const days = String(Math.ceil(standing / DAY));
      report(
        `the service token ends within ${days} days; replace it, or set serviceTokenStore to have it rotated`,
      );
      return;
    }
    const pause = isDue || this.#failures > 0 ? 2 ** (this.#failures - 1) : Infinity;
    if (restedSeconds < Math.min(pause, LONGEST_PAUSE_SECONDS)) return;
    this.#isTending = true;
    void (isDue ? this.#renew(store, standing) : this.#reconcile(store))
      .then(
        () => (this.#failures = 0),
        (error: unknown) => {
          this.#failures++;
          report(error);
        },
      )
      .finally(() => {
        this.#isTending = false;
        this.#tendedAt = performance.now();
      });
  }

  async #renew(store: ServiceTokenStore, standing: Standing): Promise<void> {
    const { token, previous } = this.#held;
    await this.#reconcile(store, standing !== "refused").catch((error: unknown) => {
      // Any later, there is no time left to lose, and a successor in memory is better than none.
      if (standing !== "refused" && standing > OVERLAP_SECONDS) throw error;
    });
    if (this.current !== token) return;
    // A hub that was restored from a backup may know only the token before. That fetches this one again.
    const asker = standing === "refused" ? previous : token;
    if (asker === undefined) return;
    this.#held = await this.fetchNext(asker);
    await this.#reconcile(store);
  }

  /** Leaves the later token both here and in the store. `asTrial` saves even if the store has it already. */
  async #reconcile(store: ServiceTokenStore, asTrial = false): Promise<void> {
    try {
      const entries = await readEntries(store);
      const [kept, held] = [keptOf(entries[this.#entry]), this.#held];
      if (kept && kept.expires_at > held.expires_at) this.#held = kept;
      else if (asTrial || (kept?.expires_at ?? 0) < held.expires_at) {
        await store.save(JSON.stringify({ ...entries, [this.#entry]: held }));
        const saved = keptOf((await readEntries(store))[this.#entry]);
        if (!saved || saved.expires_at < held.expires_at) throw new Error("it did not keep what was saved");
      }
    } catch (error) {
      // An app's own store may quote what it was given.
      const why = String(error).replace(/chub_svc_[\w-]+/g, "chub_svc_...");
      // eslint-disable-next-line preserve-caught-error -- As the cause, it would bring the token along.
      throw new Error(`serviceTokenStore failed, and must work for the service token to be rotated: ${why}`);
    }
  }
}
