// The types of the agent's metadata, which is stored in the clear, and of its secrets, which are sealed.
//
// Their field names are the stored format. The database calls the metadata `ledger`.

import type { Reason } from "../errors.js";
import type { Operator } from "../operator.js";
import type { Bytes } from "../protocol/bytes.js";
import type { Position } from "../protocol/chain.js";
import type { DeviceCertificate, DeviceStanding } from "../protocol/messages.js";
import type { Trust } from "../protocol/trust.js";
import type { TimeAnchor } from "../hub-time.js";

export interface Identity extends Trust {
  hub: string;
  /** Where the hub was before it moved, newest first. */
  formerAddresses?: string[];
  /** Names its keys. */
  alias: string;
  certified: DeviceCertificate;
  /** `certified`, as the hub signed it. */
  certificate: string;
  /** The digest of the link's secret. */
  link: string;
  /** `wiped` here means erased, with the hub still to be told. */
  standing: DeviceStanding;
  next: Position;
  time: TimeAnchor;
  lastSync?: number;
}

/** Keys made for an enrolment whose answer has not come. Only the same keys can repeat the request. */
export interface PendingEnrollment {
  link: string;
  alias: string;
  /** The queue key's bytes, sealed. They go to the hub's escrow, and then only an unexportable key stays. */
  escrow: Bytes;
}

export interface Shift {
  /** The id of the operator whom the agent acts for. */
  current?: string;
  /** The one operator who needs no PIN just now, and when they last did anything, by both clocks. */
  unlocked?: { id: string; at: number; wall: number };
  /** Why the last operator was removed. */
  notice?: Reason;
}

/** Something that the browser's storage has lost. */
export interface Loss {
  code: "storage_cleared" | "capture_damaged" | "documents_damaged";
  /** How many unsent captures or documents, as far as is known. */
  count: number;
  message: string;
}

export interface Metadata {
  /** New with each write to any part of the store. */
  revision?: string;
  identity?: Identity;
  enrolling?: PendingEnrollment;
  shift: Shift;
  /** Sign-ins that ended here, of which the hub has yet to hear. */
  signOuts: string[];
  losses: Loss[];
  /** How many rows the queue has ever had. */
  rows: number;
}

/** A sign-in that is under way at the hub. */
export interface PendingLogin {
  state: string;
  verifier: string;
  redirect: string;
}

export interface Secrets {
  operators: Operator[];
  logins: PendingLogin[];
  /** When each operator's sign-in last ended, by their id, for as long as they have drafts. */
  leftAt?: Record<string, number>;
}

export const emptyMetadata = (): Metadata => ({ shift: {}, signOuts: [], losses: [], rows: 0 });
export const noSecrets = (): Secrets => ({ operators: [], logins: [] });

/** Every address that the device has for its hub, the current one first. */
export const addressesOf = ({
  hub,
  formerAddresses = [],
}: Pick<Identity, "hub" | "formerAddresses">): string[] => [hub, ...formerAddresses];

export function reportLoss(metadata: Metadata, loss: Loss): void {
  metadata.losses = [...metadata.losses, loss].slice(-20);
}
