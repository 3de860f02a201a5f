// The `amends` member of a record's first line, which makes the record a correction of an earlier capture.

import { fromBase64, fromUtf8 } from "./bytes.js";
import { AMENDMENT_REASON_CHARS } from "./limits.js";
import { notQueued } from "./record.js";

/** The hub finds captures by device and sequence number, so the id alone is not enough. */
export interface CaptureRef {
  id: string;
  device: string;
  seq: number;
}

export interface Amendment extends CaptureRef {
  reason?: string;
  /** The original should never have been made. The payload is then `null`. */
  withdraws?: true;
}

/** Its members are in the order that the Rust agent writes them. A blank reason counts as none. */
export function amendmentOf({ id, device, seq }: CaptureRef, given = "", withdraws = false): Amendment {
  // `trim` differs from Rust's in two characters.
  const reason = given.replace(/^\p{White_Space}+|\p{White_Space}+$/gu, "");
  if (Array.from(reason).length > AMENDMENT_REASON_CHARS) {
    throw notQueued("bad_reason", `its reason is over ${AMENDMENT_REASON_CHARS} characters`);
  }
  if (/(?![\n\r\t])[\p{Cc}\p{Surrogate}]/u.test(reason)) {
    throw notQueued("bad_reason", "its reason has a control character, or half of a surrogate pair");
  }
  return { id, device, seq, reason: reason || undefined, withdraws: withdraws || undefined };
}

/**
 * Takes a lease whose signature has been checked. It reads the signed text, because an earlier release dropped
 * this member from the parsed lease that it stored.
 */
export function takesAmendments(signedLease: string): boolean {
  const claims = fromUtf8(fromBase64(signedLease.split(".")[1] ?? ""));
  return (JSON.parse(claims) as { amendments?: unknown }).amendments === true;
}
