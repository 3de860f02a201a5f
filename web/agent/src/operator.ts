// One signed-in operator, as the agent keeps them.

import type { Reason } from "./errors.js";
import type { Lease } from "./protocol/messages.js";
import type { DocumentCache } from "./store/documents.js";
import type { Contents } from "./store/store.js";

/** What the token endpoint gave, once its lease has been checked against the hub's root key. */
export interface Credentials {
  accessToken: string;
  refreshToken: string;
  lease: Lease;
  signedLease: string;
  /** The app's policies as JSON, if it has any. The lease holds their digest. */
  policies: string | undefined;
  /** The epoch of the key that signed the lease. */
  epoch: number;
}

export interface Pin {
  memoryKib: number;
  passes: number;
  salt: string;
  hash: string;
  /** Tries since the last right one. */
  tries: number;
}

export interface Operator extends Credentials {
  /** Set when a signed answer says that they must sign in again. */
  paused?: Reason;
  /** Set when a signed answer says that their access has changed. */
  isStale: boolean;
  pin?: Pin;
  /** Their documents. The name is part of the stored format. */
  shelf: DocumentCache;
}

export interface AuthorOptions {
  /** The id of the operator whose work this is. If another has taken over, it is refused as `taken_over`. */
  author?: string;
}

export const idOf = ({ lease }: Credentials): string => lease.operator.id;
export const sidOf = ({ lease }: Credentials): string => lease.tokens.sid;

/** Identifies the token response that the credentials came from. Each sign-in and refresh changes it. */
export const tokenGenerationOf = ({ lease }: Credentials): string =>
  `${lease.tokens.sid}/${lease.tokens.generation}`;

/** A PIN that the app has since turned off does not count. */
export const pinOf = ({ pin, lease }: Operator): Pin | undefined =>
  lease.policy.pin === "off" ? undefined : pin;

export const mustSetPin = ({ pin, lease }: Operator): boolean => lease.policy.pin === "required" && !pin;

/** Half-way through the token's life, so that a phone that leaves coverage still has hours left. */
export const refreshDue = ({ lease }: Operator): number => (lease.issued_at + lease.tokens.expires_at) / 2;

export const wantsRefresh = (operator: Operator, now: number): boolean =>
  !operator.paused && (operator.isStale || now >= refreshDue(operator));

export const findOperator = ({ secrets }: Contents, id: string | undefined): Operator | undefined =>
  secrets.operators.find((operator) => idOf(operator) === id);

/**
 * Erases one operator's tokens, lease and documents, and notes that the hub must be told. Their queued work
 * stays. Nobody takes their place, so the next capture cannot go under another's name.
 */
export function removeOperator({ metadata, secrets }: Contents, operator: Operator, notice?: Reason): void {
  const id = idOf(operator);
  secrets.operators = secrets.operators.filter((other) => idOf(other) !== id);
  secrets.leftAt = { ...secrets.leftAt, [id]: metadata.identity?.time.floor ?? 0 };
  metadata.signOuts.push(sidOf(operator));
  if (metadata.shift.unlocked?.id === id) metadata.shift.unlocked = undefined;
  if (metadata.shift.current === id) metadata.shift = { ...metadata.shift, current: undefined, notice };
}
