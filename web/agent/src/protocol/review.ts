// What a reviewer has said of a capture. The hub publishes it as a document for the capture's author.

import * as v from "valibot";
import { count, time, word } from "./messages.js";

export const REVIEWS = "fieldpass.reviews";

const text = v.string();

export const ReviewNote = v.object({
  capture: v.object({ id: text, device: text, seq: count }),
  kind: text,
  captured_at: time,
  state: word(["approved", "returned", "released", "discarded", "amended", "set_aside"], "other"),
  comment: v.optional(text),
  by: text,
  at: time,
  /** The capture's payload as JSON text, if it is returned. This phone may not have it. */
  payload: v.optional(text),
  /** The reviewer's payload as JSON text, if they amended it. */
  corrected: v.optional(text),
});
export type ReviewNote = v.InferOutput<typeof ReviewNote>;

/** `other` is a state from a later hub than this agent knows. */
export type ReviewState = ReviewNote["state"];
