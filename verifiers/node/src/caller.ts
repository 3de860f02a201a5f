// Who a token stands for, and what they hold.

import { isText, isTextList, type Json } from "./json.js";

/** Least sensitive first. */
export const TIERS = ["public", "internal", "confidential", "secret"] as const;
export type Tier = (typeof TIERS)[number];

export const isTier = (value: unknown): value is Tier => TIERS.some((tier) => tier === value);

/** A second factor at any time in this sign-in, or within 15 minutes. The values of `acr`. */
export const LEVELS = ["mfa", "step_up"] as const;
export type Level = (typeof LEVELS)[number];

export const isLevel = (value: unknown): value is Level => LEVELS.some((level) => level === value);

/** The kinds of place that a role can be limited to. */
export const PLACES = ["plant", "project", "country"] as const;
export type Place = (typeof PLACES)[number];

/** For each kind of place: the claim that lists them, and the claim that says where a caller holds less. */
export const PLACE_CLAIMS = {
  plant: { named: "plants", narrower: "atPlant" },
  project: { named: "projects", narrower: "atProject" },
  country: { named: "countries", narrower: "atCountry" },
} as const;

interface CallerBase {
  /** The token's `sub`. Key your own records on it: an address can be reissued. */
  id: string;
  /** The organisation that the token is for. An app that serves several must keep their records apart by it. */
  org: string;
  roles: string[];
  permissions: string[];
  /** The places that their grants name. `roles` and `permissions` are those of all places together. */
  plants: string[];
  projects: string[];
  countries: string[];
  /** The app's modules that they have a role in. */
  modules: string[];
  /** One of their roles is emergency access. */
  emergency: boolean;
  /** The most sensitive data that they may see. */
  tier: Tier;
  /** Everything that the hub said about the token. A compact token's are given as a plain one has them. */
  claims: Readonly<Record<string, unknown>>;
  /** To put on the reply: an API token's rate and expiry. Empty for other callers. */
  replyHeaders: Readonly<Record<string, string>>;
}

export interface Person extends CallerBase {
  kind: "person";
  email: string;
  /** The enrolled device that the token was issued to, if any. */
  device?: string;
  /** How they proved who they are (RFC 8176). Empty if their provider did not say. */
  amr: string[];
  /** It may be absent after a second factor at their provider, so check with the `level` requirement. */
  acr?: Level;
  /** When they last proved who they are, in seconds since 1970. The hub gives it only with `acr`. */
  authTime?: number;
}

export interface Machine extends CallerBase {
  kind: "client" | "api_token";
  email?: undefined;
  amr?: undefined;
  acr?: undefined;
  authTime?: undefined;
}

export type Caller = Person | Machine;

/** What every kind of token carries, or nothing if a part is missing. */
export function callerBaseOf(claims: Json): CallerBase | undefined {
  const { sub: id, roles, permissions, plants, dataClassCap: tier } = claims;
  const { org, projects = [], countries = [], modules = [], emergency = false } = claims;
  const hasRequiredClaims =
    isText(id) && isTextList(roles) && isTextList(permissions) && isTextList(plants) && isTier(tier);
  const hasValidOptionalClaims =
    isTextList(projects) && isTextList(countries) && isTextList(modules) && typeof emergency === "boolean";
  return hasRequiredClaims && hasValidOptionalClaims && isText(org)
    ? {
        id,
        org,
        roles,
        permissions,
        plants,
        projects,
        countries,
        modules,
        emergency,
        tier,
        claims,
        replyHeaders: {},
      }
    : undefined;
}
