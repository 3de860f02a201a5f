// Reports the agent's status. It needs no network and works in every state.

import type { Core } from "./core.js";
import type { Reason } from "./errors.js";
import { mustSetPin, pinOf, type Operator } from "./operator.js";
import type { Policy } from "./protocol/messages.js";
import { reasonFor, readSnapshot, deviceBlock, type State } from "./state.js";
import type { Loss } from "./store/metadata.js";
import * as queue from "./store/queue.js";
import { SECOND } from "./time.js";

export interface SignedIn {
  id: string;
  email: string;
  name: string;
  roles: string[];
  permissions: string[];
  /** What the app allows on its devices. */
  policy: Policy;
  hasPin: boolean;
  mustSetPin: boolean;
}

export interface Status {
  state: State;
  /** Why the operator cannot work just now. */
  reason?: Reason;
  device?: { id: string; hub: string; app: string; plant: string; label: string };
  /** Whom the agent acts for. */
  operator?: SignedIn;
  /** Everyone who is signed in on the device. */
  operators: SignedIn[];
  /** Whether the hub answered the last try. Undefined before the first. */
  isOnline?: boolean;
  /** Until the operator's lease ends, unless the device syncs first. */
  offlineSecondsLeft?: number;
  lastSync?: Date;
  /** Captures that the hub does not yet have in full. */
  pending: number;
  /** Recent captures that wait for a reviewer. */
  held: number;
  /** Captures of an earlier enrolment that this hub cannot open. They are kept for one that can. */
  stranded: number;
  /** False means that the browser may clear the queue when it runs short of space. Warn the operator. */
  isStoragePersistent: boolean;
  losses: Loss[];
}

export function describeOperator(operator: Operator): SignedIn {
  const { roles, permissions, policy, operator: person } = operator.lease;
  return {
    ...person,
    roles,
    permissions,
    policy,
    hasPin: !!pinOf(operator),
    mustSetPin: mustSetPin(operator),
  };
}

/** Some browsers ask their user, and answer only when they do. */
export async function requestPersistence(core: Core): Promise<boolean> {
  const isGranted = "storage" in navigator && (await navigator.storage.persist().catch(() => false));
  if (isGranted) core.announceChange();
  return isGranted;
}

export async function status(core: Core): Promise<Status> {
  const { store, evictionDetector } = core;
  const contents = await store.read();
  const { identity, losses } = contents.metadata;
  const [pending, held, stranded, isStoragePersistent] = await Promise.all([
    queue.pending(store.database),
    queue.count(store.database, "held"),
    queue.count(store.database, "stranded"),
    "storage" in navigator && navigator.storage.persisted().catch(() => false),
  ]);
  const isOnline = core.isHubReachable;
  const common = { operators: [], isOnline, pending, held, stranded, isStoragePersistent, losses };
  if (!identity) {
    const cleared = await evictionDetector.loss();
    const reason = reasonFor(core.sawWipe ? "device_wiped" : "unenrolled");
    return { ...common, state: "unenrolled", reason, losses: cleared ? [cleared] : losses };
  }
  await core.noteUnsent();

  const { device: id, app, plant, label } = identity.certified;
  const device = { id, hub: identity.hub, app, plant, label };
  const lastSync = identity.lastSync === undefined ? undefined : new Date(identity.lastSync);
  const blocked = deviceBlock(contents);
  if (blocked) return { ...common, device, lastSync, ...blocked };
  const { state, reason, operator, now } = await readSnapshot(core, contents);
  return {
    ...common,
    state,
    reason,
    device,
    lastSync,
    operator: operator && describeOperator(operator),
    operators: contents.secrets.operators.map(describeOperator),
    offlineSecondsLeft: operator && Math.max(0, Math.floor((operator.lease.expires_at - now) / SECOND)),
  };
}

export async function dismissLosses(core: Core): Promise<void> {
  const isEnrolled = await core.store.update(({ metadata }) => {
    metadata.losses = [];
    return !!metadata.identity;
  });
  if (!isEnrolled) await core.evictionDetector.forget();
  core.announceChange();
}
