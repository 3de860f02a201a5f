// Holds the app's service token, and fetches the next one before it runs out.
//
// After a rotation the old token lasts only 48 hours, so the store is tested first. Within those hours the
// hub gives the same successor to whoever asks. So processes need no lock, and asking again recovers from a
// lost reply or a failed save.
//
// There is no timer. Each reply from the hub triggers a check, and a feed that is being followed brings one
// every few seconds.

import { createHash } from "node:crypto";
import type { Settings } from "./options.js";
import { storedTokenOf, readEntries, type StoredToken, type ServiceTokenStore } from "./token-store.js";

const DAY = 86_400;
const ROTATE_UNDER_SECONDS = 30 * DAY;
const OVERLAP_SECONDS = 2 * DAY;
const LONGEST_PAUSE_SECONDS = 300;

/** The seconds that the hub says a token has left, or that it no longer takes it. */
type Lifetime = number | "refused";

export class ServiceToken {
  readonly #entry: string;
  #held: StoredToken;
  #update: Promise<unknown> | undefined;
  #updatedAt = -Infinity;
  #failures = 0;

  constructor(
    private readonly settings: Settings,
    private readonly fetchNext: (token: string) => Promise<StoredToken>,
  ) {
    this.#entry = createHash("sha256").update(settings.serviceToken).digest("hex");
    this.#held = { token: settings.serviceToken, expires_at: 0 };
  }

  get current(): string {
    return this.#held.token;
  }

  /**
   * Loads the latest token from the store. Call it before using the hub, since the configured token may have
   * expired.
   */
  async load(): Promise<void> {
    const { serviceTokenStore: store, report } = this.settings;
    if (store) await this.#reconcile(store).catch(report);
  }

  /** Takes what the hub said of `token`, and starts any rotation or save that is due, in the background. */
  recordLifetime(token: string, lifetime: Lifetime): void {
    if (token !== this.current || this.#update) return;
    const { serviceTokenStore: store, report } = this.settings;
    const isDue = lifetime === "refused" || lifetime < ROTATE_UNDER_SECONDS;
    const secondsSinceUpdate = (performance.now() - this.#updatedAt) / 1000;
    if (!store) {
      if (lifetime === "refused" || !isDue || secondsSinceUpdate < DAY) return;
      this.#updatedAt = performance.now();
      const days = String(Math.ceil(lifetime / DAY));
      report(
        `the service token ends within ${days} days; replace it, or set serviceTokenStore to have it rotated`,
      );
      return;
    }
    const pause = isDue || this.#failures > 0 ? 2 ** (this.#failures - 1) : Infinity;
    if (secondsSinceUpdate < Math.min(pause, LONGEST_PAUSE_SECONDS)) return;
    this.#update = (isDue ? this.#renew(store, lifetime) : this.#reconcile(store))
      .then(
        () => (this.#failures = 0),
        (error: unknown) => {
          this.#failures++;
          report(error);
        },
      )
      .finally(() => {
        this.#update = undefined;
        this.#updatedAt = performance.now();
      });
  }

  /** Waits for any rotation or save that is under way. */
  async settle(): Promise<void> {
    await this.#update;
  }

  /**
   * Looks for a token to use in place of one that the hub refused, and says whether another call is worth
   * making. It is for a caller who would otherwise give up, so it skips the pause between updates.
   */
  async recover(refused: string): Promise<boolean> {
    const { serviceTokenStore: store } = this.settings;
    if (!store) return false;
    await this.settle();
    if (this.current === refused) await this.#renew(store, "refused");
    return true;
  }

  async #renew(store: ServiceTokenStore, lifetime: Lifetime): Promise<void> {
    const { token, previous } = this.#held;
    await this.#reconcile(store, lifetime !== "refused").catch((error: unknown) => {
      // A broken store stops the rotation, unless the token is refused or nearly over. A successor that is
      // only in memory is then better than none.
      if (lifetime !== "refused" && lifetime > OVERLAP_SECONDS) throw error;
    });
    if (this.current !== token) return;
    // A hub that was restored from a backup may know only the token before. That fetches this one again.
    const tokenToSend = lifetime === "refused" ? previous : token;
    if (tokenToSend === undefined) return;
    this.#held = await this.fetchNext(tokenToSend);
    await this.#reconcile(store);
  }

  /**
   * Leaves the later token both here and in the store. With `testSave` it saves even if the store has it
   * already.
   */
  async #reconcile(store: ServiceTokenStore, testSave = false): Promise<void> {
    try {
      const entries = await readEntries(store);
      const stored = storedTokenOf(entries[this.#entry]);
      const held = this.#held;
      if (stored && stored.expires_at > held.expires_at) this.#held = stored;
      else if (testSave || (stored?.expires_at ?? 0) < held.expires_at) {
        await store.save(JSON.stringify({ ...entries, [this.#entry]: held }));
        const saved = storedTokenOf((await readEntries(store))[this.#entry]);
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
