// Reads the two compact forms that the hub gives a token which would be longer than 8 KiB.

import { inflateRawSync } from "node:zlib";
import { PLACE_CLAIMS } from "./caller.js";
import { HubError, type Hub } from "./hub.js";
import { isObject, isText, isTextList, type Json } from "./json.js";
import { hubUnavailable, invalidToken, mustRefresh } from "./refusal.js";

/** The critical header parameter that names the form. */
export const FORM_PARAMETER = "accessForm";

const MAX_UNPACKED_BYTES = 16 << 20;
const MAX_REMEMBERED = 1000;

interface PlaceGroup {
  /** The roles and permissions there. It is absent where the caller holds all that they have. */
  holds?: unknown;
  ids: Record<string, string[]>;
}

export class CompactTokens {
  /** The packed access of recent reference tokens, by `jti`. It is undefined if the hub refused the token. */
  readonly #lookups = new Map<unknown, Promise<string | undefined>>();

  constructor(
    private readonly hub: Hub,
    private readonly report: (error: unknown) => void,
  ) {}

  /** The claims as a plain token would have them. Call it only once the signature is checked. */
  async plainClaims(token: string, form: unknown, claims: Json): Promise<Json> {
    if (form === undefined) return claims;
    if (form === "packed") return unpack(claims);
    if (form !== "reference") throw invalidToken("The token has a form that this verifier does not know.");
    const access = await this.#lookUp(token, claims.jti);
    // The hub may know of a change that the feed has yet to bring. A refresh finds out which.
    if (access === undefined) throw mustRefresh("The token is out of date.");
    return unpack({ ...claims, access });
  }

  /** What a token stands for never changes, so the hub is asked once. */
  #lookUp(token: string, id: unknown): Promise<string | undefined> {
    const lookup = this.#lookups.get(id) ?? this.#ask(token, id);
    // A map keeps the order of insertion, so the first key is the least recently used.
    this.#lookups.delete(id);
    this.#lookups.set(id, lookup);
    if (this.#lookups.size > MAX_REMEMBERED) this.#lookups.delete(this.#lookups.keys().next().value);
    return lookup;
  }

  async #ask(token: string, id: unknown): Promise<string | undefined> {
    try {
      const { active, access } = await this.hub.validate(token, { packed: true });
      if (active !== true) return undefined;
      if (!isText(access)) throw new HubError("the hub gave no access for a reference token");
      return access;
    } catch (error) {
      this.#lookups.delete(id);
      this.report(error);
      throw hubUnavailable(error instanceof HubError ? error.retryAfterSeconds : 0);
    }
  }
}

function unpack({ access, ...others }: Json): Json {
  const { claims, places } = inflate(access);
  if (!isObject(claims) || !Array.isArray(places) || !places.every(isPlaceGroup)) throw invalidToken();
  const plain: Json = { ...claims, ...others, plants: [] };
  for (const { named, narrower } of Object.values(PLACE_CLAIMS)) {
    const all = places.flatMap(({ ids, holds }) => (ids[named] ?? []).map((id) => [id, holds] as const));
    const holdingLess = all.filter(([, holds]) => holds !== undefined);
    if (all.length > 0) plain[named] = all.map(([id]) => id).sort();
    if (holdingLess.length > 0) plain[narrower] = Object.fromEntries(holdingLess);
  }
  return plain;
}

function inflate(access: unknown): Json {
  if (!isText(access)) throw invalidToken();
  try {
    const json = inflateRawSync(Buffer.from(access, "base64url"), { maxOutputLength: MAX_UNPACKED_BYTES });
    const content: unknown = JSON.parse(json.toString());
    return isObject(content) ? content : {};
  } catch {
    throw invalidToken();
  }
}

const isPlaceGroup = (group: unknown): group is PlaceGroup =>
  isObject(group) && isObject(group.ids) && Object.values(group.ids).every(isTextList);
