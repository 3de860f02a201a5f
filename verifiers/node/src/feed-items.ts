// The items of an app's two feeds, and how a page of them is read.
//
// Items keep the hub's field names, so a field that a later hub adds reaches the app.

import { memberOf, parseExactly, partsOf } from "./exact-json.js";
import { FeedError } from "./feed-error.js";
import type { FeedName } from "./hub.js";
import { isObject, isText, objectIn } from "./json.js";

export interface Attachment {
  name: string;
  media_type: string;
  size: number;
  sha256: string;
  status: string;
  /** Null while the hub does not have the file. */
  url: string | null;
}

export interface Capture {
  id: string;
  app: string;
  org: string;
  plant: string;
  kind: string;
  seq: number;
  /** Null on a correction that a reviewer made at the hub. */
  device_id: string | null;
  /** Null if a reviewer released a capture that had no valid lease. */
  operator: { id: string; email: string } | null;
  captured_at: string;
  time_uncertain: boolean;
  device_time: string;
  received_at: string;
  /** A number that JavaScript would change is a string of its exact text. */
  payload: unknown;
  /** The payload's JSON, exactly as it was captured. */
  payload_text: string;
  attachments: Attachment[];
  /** The id of the capture that this one corrects or withdraws. */
  amends: string | null;
  amendment?: { reason: string | null; withdraws: boolean };
  status: string;
  /** Why it was held, if it was held and then released. */
  reason?: string;
  explanation?: string;
}

export interface CaptureEvent {
  /** The event's own id. */
  id: string;
  /** Such as `capture.reviewed` or `capture.completed`. A later hub may add more. */
  type: string;
  timestamp: string;
  /** `id` is the capture's. */
  data: { id: string; [field: string]: unknown };
}

export interface Feed<Item> {
  name: FeedName;
  itemOf(json: string): Item;
}

export interface FeedPage<Item> {
  items: Item[];
  cursor: string;
}

const malformed = (): FeedError => new FeedError("unexpected_answer", "the answer is not a page of the feed");

export const CAPTURES: Feed<Capture> = {
  name: "captures",
  itemOf(json) {
    const item = parseExactly(json);
    const payloadText = isObject(item) && isText(item.id) ? memberOf(json, "payload") : undefined;
    if (payloadText === undefined) throw malformed();
    // An older hub does not send `amends`.
    return { amends: null, ...(item as object), payload_text: payloadText } as Capture;
  },
};

export const CAPTURE_EVENTS: Feed<CaptureEvent> = {
  name: "capture-events",
  itemOf(json) {
    const item = parseExactly(json);
    if (!(isObject(item) && isText(item.id) && isText(item.type) && isObject(item.data))) throw malformed();
    return item as unknown as CaptureEvent;
  },
};

export function pageOf<Item>(feed: Feed<Item>, json: string): FeedPage<Item> {
  const { items, next_cursor: cursor } = objectIn(json) ?? {};
  const itemsText = Array.isArray(items) ? memberOf(json, "items") : undefined;
  if (itemsText === undefined || !isText(cursor)) throw malformed();
  return { items: partsOf(itemsText).map((item) => feed.itemOf(item)), cursor };
}
