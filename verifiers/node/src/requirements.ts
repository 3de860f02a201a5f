// What a route asks of its caller.

import { isTier, TIERS, type Caller, type Tier } from "./caller.js";
import { notAllowed, type Missing } from "./refusal.js";
import { isObject, isText, isTextList, type Json } from "./shapes.js";

export interface Requirements {
  /** Any one of these. */
  roles?: readonly string[];
  /** All of these. Only a route that names one is open to API tokens and client credentials. */
  permissions?: readonly string[];
  /** A plant that the caller's grants name. If it is given as undefined, nobody passes. */
  plant?: string;
  /** The tier of the route's data. */
  tier?: Tier;
}

/** For a framework's route, where the plant may come from the request. */
export interface RouteRequirements<From extends unknown[]> extends Omit<Requirements, "plant"> {
  plant?: string | ((...request: From) => unknown);
}

/** A misspelt requirement would otherwise leave its route open. */
export function assertSound(requirements: Omit<Requirements, "plant">): void {
  const { roles, permissions, tier } = requirements;
  const stray = Object.keys(requirements).find(
    (key) => !["roles", "permissions", "plant", "tier"].includes(key),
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
}

export async function forRequest<From extends unknown[]>(
  route: RouteRequirements<From>,
  ...request: From
): Promise<Requirements> {
  const { plant: source, ...fixed } = route;
  if (!("plant" in route)) return fixed;
  const plant: unknown = typeof source === "function" ? await source(...request) : source;
  return { ...fixed, plant: isText(plant) ? plant : "" };
}

/** An admin at one plant may be only a member at another. The hub lists the plants where they hold less. */
function heldAt(caller: Caller, plant: string): Pick<Caller, "roles" | "permissions"> {
  const { atPlant } = caller.claims;
  if (!isObject(atPlant) || !Object.hasOwn(atPlant, plant)) return caller;
  const { roles, permissions } = isObject(atPlant[plant]) ? atPlant[plant] : ({} as Json);
  return { roles: isTextList(roles) ? roles : [], permissions: isTextList(permissions) ? permissions : [] };
}

export function demand(caller: Caller, requirements: Requirements): void {
  const { roles, permissions = [], plant = "", tier } = requirements;
  if (caller.kind !== "person" && permissions.length === 0) {
    throw notAllowed("Only a person may do this.", {});
  }
  const missing: Missing = {};
  const held = heldAt(caller, plant);
  const lacked = permissions.filter((permission) => !held.permissions.includes(permission));
  if (roles && !roles.some((role) => held.roles.includes(role))) missing.roles = [...roles];
  if (lacked.length > 0) missing.permissions = lacked;
  if ("plant" in requirements && !caller.plants.includes(plant)) missing.plant = plant;
  if (tier && TIERS.indexOf(caller.tier) < TIERS.indexOf(tier)) missing.tier = tier;
  if (Object.keys(missing).length > 0)
    throw notAllowed("You do not have the access that this needs.", missing);
}
