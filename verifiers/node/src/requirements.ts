// Checks a caller against what a route requires.

import {
  isLevel,
  isTier,
  LEVELS,
  PLACE_CLAIMS,
  PLACES,
  TIERS,
  type Caller,
  type Level,
  type Place,
  type Tier,
} from "./caller.js";
import { mustStepUp, notAllowed, onlyPeople, type Missing } from "./refusal.js";
import { isObject, isText, isTextList, type Json } from "./json.js";

export interface Requirements {
  /** Any one of these. */
  roles?: readonly string[];
  /** All of these. Only a route that names one is open to API tokens and client credentials. */
  permissions?: readonly string[];
  /**
   * A plant that the caller's grants name, where `roles` and `permissions` must then be held. If it is given as
   * undefined, nobody passes. So too for a project and a country, and each that is given must be met by itself.
   */
  plant?: string;
  project?: string;
  country?: string;
  /** The tier of the route's data. */
  tier?: Tier;
  /** A second factor: `mfa` at any time in this sign-in, `step_up` within 15 minutes. Only a person has one. */
  level?: Level;
}

/** For a framework's route, where a place may come from the request. */
export type RouteRequirements<From extends unknown[]> = Omit<Requirements, Place> &
  Partial<Record<Place, string | ((...request: From) => unknown)>>;

/** A misspelt requirement would otherwise leave its route open. */
export function assertValid(requirements: Omit<Requirements, Place>): void {
  const { roles, permissions, tier, level } = requirements;
  const stray = Object.keys(requirements).find(
    (key) => !["roles", "permissions", "tier", "level", ...PLACES].includes(key),
  );
  if (stray !== undefined) throw new TypeError(`There is no requirement called ${stray}.`);
  if ("roles" in requirements && !(isTextList(roles) && roles.length > 0)) {
    throw new TypeError("roles must be a list of at least one name.");
  }
  if ("permissions" in requirements && !isTextList(permissions)) {
    throw new TypeError("permissions must be a list of names.");
  }
  if ("tier" in requirements && !isTier(tier))
    throw new TypeError(`tier must be one of ${TIERS.join(", ")}.`);
  if ("level" in requirements && !isLevel(level))
    throw new TypeError(`level must be one of ${LEVELS.join(", ")}.`);
}

export async function forRequest<From extends unknown[]>(
  route: RouteRequirements<From>,
  ...request: From
): Promise<Requirements> {
  const found: Partial<Record<Place, string>> = {};
  for (const place of PLACES.filter((place) => place in route)) {
    const source = route[place];
    const id: unknown = typeof source === "function" ? await source(...request) : source;
    found[place] = isText(id) ? id : "";
  }
  return { ...(route as Omit<Requirements, Place>), ...found };
}

type Held = Pick<Caller, "roles" | "permissions">;

/**
 * The roles and permissions that the caller has at one place. An admin at one plant may be only a member at
 * another, and a project's role counts at no plant. The token lists the places where they have less than
 * their total.
 */
function heldAt(caller: Caller, place: Place, id: string): Held {
  const { [PLACE_CLAIMS[place].narrower]: narrower = {} } = caller.claims;
  if (isObject(narrower) && !Object.hasOwn(narrower, id)) return caller;
  const { roles, permissions } = isObject(narrower) && isObject(narrower[id]) ? narrower[id] : ({} as Json);
  return { roles: isTextList(roles) ? roles : [], permissions: isTextList(permissions) ? permissions : [] };
}

/** The hub ends a `step_up` token with its 15 minutes, so there is no age to check here. */
function meetsLevel(caller: Caller, level: Level): boolean {
  if (caller.kind !== "person") return false;
  return (
    caller.acr === "step_up" || (level === "mfa" && (caller.acr === "mfa" || caller.amr.includes("mfa")))
  );
}

export function enforce(caller: Caller, requirements: Requirements): void {
  const { roles, permissions = [], tier, level } = requirements;
  if (caller.kind !== "person" && permissions.length === 0) throw onlyPeople(caller);
  const missing: Missing = {};
  const holdings: Held[] = [caller];
  for (const place of PLACES.filter((place) => place in requirements)) {
    const id = requirements[place] ?? "";
    if (caller[PLACE_CLAIMS[place].named].includes(id)) holdings.push(heldAt(caller, place, id));
    else missing[place] = id;
  }
  const lacked = permissions.filter((name) => !holdings.every((held) => held.permissions.includes(name)));
  if (roles && !holdings.every((held) => roles.some((role) => held.roles.includes(role))))
    missing.roles = [...roles];
  if (lacked.length > 0) missing.permissions = lacked;
  if (tier && TIERS.indexOf(caller.tier) < TIERS.indexOf(tier)) missing.tier = tier;
  if (Object.keys(missing).length > 0)
    throw notAllowed(caller, "You do not have the access that this needs.", missing);
  // Last, so that nobody is sent for a second factor only to be refused afterwards.
  if (level && !meetsLevel(caller, level)) throw mustStepUp(caller, level);
}
