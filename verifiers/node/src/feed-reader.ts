// Hands an app each item of a feed at least once: it fetches a page, calls the handler, then saves the cursor.

import { SavedCursor, type CursorStore } from "./cursor.js";
import { FeedError } from "./feed-error.js";
import { FeedFetcher, pause, type Patience } from "./feed-fetcher.js";
import {
  CAPTURE_EVENTS,
  CAPTURES,
  pageOf,
  type Capture,
  type CaptureEvent,
  type Feed,
} from "./feed-items.js";
import { Hub, HubError } from "./hub.js";
import { isPathOrStore, toSettings, type Options } from "./options.js";

/** Under the 30 seconds after which many proxies drop a quiet request. */
const WAIT_SECONDS = 25;
const SHORTEST_EMPTY_POLL_MS = 1000;
const CATCH_UP_PATIENCE_SECONDS = 60;

export interface FeedReaderOptions extends Pick<
  Options,
  "issuer" | "appId" | "serviceToken" | "serviceTokenStore" | "onError"
> {
  /** A file's path, or a store. Each reader needs its own. */
  cursorStore: string | CursorStore;
  /** Called with the hub's reason, and awaited, before the feed is read again from its start. */
  onReset?: (reason: string) => unknown;
  /** The most items in one call of the handler. 100 by default. */
  pageSize?: number;
}

export interface ReadOptions {
  /** Ends the call without an error. A handler that is running finishes first, and its cursor is saved. */
  signal?: AbortSignal;
  /** How long the hub may keep failing. By default `follow` never gives up, and `catchUp` does after 60. */
  giveUpAfterSeconds?: number;
}

type Handler<Item> = (items: Item[]) => unknown;

/**
 * A handler may get an item again, so it must skip the ids that it has. Each call throws what the handler or
 * the cursor store throws, or a {@link FeedError}.
 */
export interface FeedReader<Item> {
  /** Reads the feed, and waits for more until it is stopped. */
  follow(handler: Handler<Item>, options?: ReadOptions): Promise<void>;
  /** Reads to the end of the feed. */
  catchUp(handler: Handler<Item>, options?: ReadOptions): Promise<void>;
}

/** Reads the app's delivered captures. */
export function createCaptureReader(options: FeedReaderOptions): FeedReader<Capture> {
  return createReader(CAPTURES, options);
}

/** Reads what happens to the app's captures after their delivery. */
export function createCaptureEventReader(options: FeedReaderOptions): FeedReader<CaptureEvent> {
  return createReader(CAPTURE_EVENTS, options);
}

function createReader<Item>(feed: Feed<Item>, options: FeedReaderOptions): FeedReader<Item> {
  const settings = toSettings(options);
  const { cursorStore, onReset = settings.report, pageSize: limit = 100 } = options;
  if (!isPathOrStore(cursorStore))
    throw new TypeError("cursorStore must be a file's path, or have load and save.");
  if (!(Number.isInteger(limit) && limit >= 1 && limit <= 1000))
    throw new TypeError("pageSize must be from 1 to 1,000.");
  if (typeof onReset !== "function") throw new TypeError("onReset must be a function.");

  // A reader is never closed. Each call brings its own signal.
  const hub = new Hub(settings, new AbortController().signal);
  const fetcher = new FeedFetcher(hub, feed.name, settings.report);
  const saved = new SavedCursor(cursorStore, settings.appId, feed.name);
  let isReading = false;

  async function readPages(handler: Handler<Item>, waitSeconds: number, patience: Patience): Promise<void> {
    let after = await saved.load();
    for (;;) {
      const askedAt = performance.now();
      let text: string | undefined;
      try {
        text = await fetcher.fetch({ after, limit, waitSeconds }, patience);
      } catch (error) {
        if (!(error instanceof HubError)) throw error;
        if (error.code !== "cursor_reset" || after === undefined) throw toFeedError(error, saved);
        // The old cursor stays saved until a page replaces it, so after a crash the app is told again.
        await onReset(error.detail);
        after = undefined;
        continue;
      }
      if (text === undefined) return;

      const { items, cursor } = pageOf(feed, text);
      // Only an empty page is the end, since the hub cuts a page of large captures short.
      const isAtEnd = items.length === 0;
      if (!isAtEnd) await handler(items);
      if (cursor !== after) await saved.save(cursor);
      after = cursor;
      if (!isAtEnd) continue;
      if (waitSeconds === 0) return;
      // A hub that is shutting down ends each wait at once, and must not be asked in a tight loop.
      await pause(Math.max(0, askedAt + SHORTEST_EMPTY_POLL_MS - performance.now()), patience.signal);
    }
  }

  async function read(handler: Handler<Item>, waitSeconds: number, patience: Patience): Promise<void> {
    if (!(patience.giveUpAfterSeconds >= 0)) throw new TypeError("giveUpAfterSeconds must be 0 or more.");
    if (isReading) throw new Error("This reader is already reading.");
    isReading = true;
    try {
      await hub.serviceToken.load();
      await readPages(handler, waitSeconds, patience);
    } finally {
      // The process may exit next, and a token that it has fetched must be saved first.
      await hub.serviceToken.settle();
      isReading = false;
    }
  }

  return {
    follow: (handler, { signal, giveUpAfterSeconds = Infinity } = {}) =>
      read(handler, WAIT_SECONDS, { signal, giveUpAfterSeconds }),
    catchUp: (handler, { signal, giveUpAfterSeconds = CATCH_UP_PATIENCE_SECONDS } = {}) =>
      read(handler, 0, { signal, giveUpAfterSeconds }),
  };
}

function toFeedError({ status, code, message }: HubError, saved: SavedCursor): FeedError {
  if (code === "invalid_cursor") return saved.fault("is not one that the hub gave");
  return new FeedError(status === 401 || status === 403 ? "token_refused" : "unexpected_answer", message);
}
