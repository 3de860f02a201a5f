// Who a token stands for, and what they hold.

import { isText, isTextList, type Json } from "./shapes.js";

/** Least sensitive first. */
export const TIERS = ["public", "internal", "confidential", "secret"] as const;
export type Tier = (typeof TIERS)[number];

export const isTier = (value: unknown): value is Tier => TIERS.some((tier) => tier === value);

interface Holder {
  /** The token's `sub`. Key your own records on it: an address can be reissued. */
  id: string;
  roles: string[];
  permissions: string[];
  plants: string[];
  /** The most sensitive data that they may see. */
  tier: Tier;
  /** Everything that the hub said about the token. */
  claims: Readonly<Record<string, unknown>>;
}

export interface Person extends Holder {
  kind: "person";
  email: string;
  /** The enrolled device that the token was issued to, if any. */
  device?: string;
}

export interface Machine extends Holder {
  kind: "client" | "api_token";
  email?: undefined;
}

export type Caller = Person | Machine;

/** What every kind of token carries, or nothing if a part is missing. */
export function holderOf(claims: Json): Holder | undefined {
  const { sub: id, roles, permissions, plants, dataClassCap: tier } = claims;
  return isText(id) && isTextList(roles) && isTextList(permissions) && isTextList(plants) && isTier(tier)
    ? { id, roles, permissions, plants, tier, claims }
    : undefined;
}
