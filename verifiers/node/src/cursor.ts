// Where a feed reader's cursor is kept, and in what form.
//
// The saved text names its app and feed. The hub would take another feed's cursor for a sign of a restore.

import { resolve } from "node:path";
import { AtomicFile } from "./atomic-file.js";
import { FeedError } from "./feed-error.js";
import type { FeedName } from "./hub.js";
import { isText, objectIn } from "./json.js";

const VERSION = 1;

/** Keeps one short text through restarts, for one reader. */
export interface CursorStore {
  /** Null or undefined if nothing has been saved. */
  load(): Promise<string | null | undefined>;
  /** Replaces the text whole or not at all, and resolves once that is durable. */
  save(text: string): Promise<unknown>;
}

export class SavedCursor {
  readonly #store: CursorStore;
  readonly #place: string;

  constructor(
    store: string | CursorStore,
    private readonly app: string,
    private readonly feed: FeedName,
  ) {
    this.#store = typeof store === "string" ? new AtomicFile(resolve(store)) : store;
    this.#place = typeof store === "string" ? resolve(store) : "cursorStore";
  }

  async load(): Promise<string | undefined> {
    const text = await this.#store.load();
    if (text === null || text === undefined) return undefined;
    const { version, app, feed, cursor } = objectIn(text) ?? {};
    if (version !== VERSION || !isText(cursor)) throw this.fault("is corrupt");
    if (app !== this.app || feed !== this.feed) {
      throw this.fault(`is for ${String(app)}/${String(feed)}, not ${this.app}/${this.feed}`);
    }
    return cursor;
  }

  async save(cursor: string): Promise<void> {
    await this.#store.save(JSON.stringify({ version: VERSION, app: this.app, feed: this.feed, cursor }));
  }

  fault(what: string): FeedError {
    const advice = "Restore it, or remove it to read the feed from its start.";
    return new FeedError("bad_cursor", `The cursor in ${this.#place} ${what}. ${advice}`);
  }
}
