// Converts JSON facts to Cedar's values.
//
// Only texts, flags, whole numbers and sets of texts get through, under names that start with a letter. So
// nothing that an asker gives can be read as one of Cedar's escapes: `__entity`, `__extn` or `__expr`.

import type { CedarValueJson } from "@cedar-policy/cedar-wasm/web";
import { isFacts, own } from "../protocol/policy.js";
import type { Book, Circumstances, Facts, FactType } from "../protocol/policy.js";

type Attributes = Record<string, CedarValueJson>;

export class WrongType extends Error {}

function typeOf(value: unknown): FactType | undefined {
  if (typeof value === "string") return "text";
  if (typeof value === "boolean") return "flag";
  if (Number.isSafeInteger(value)) return "number";
  return Array.isArray(value) && value.every((item) => typeof item === "string") ? "set" : undefined;
}

export function all(facts: Facts): Attributes {
  const fit = Object.entries(facts).filter(
    ([name, value]) => /^[A-Za-z]\w{0,63}$/.test(name) && typeOf(value),
  );
  return Object.fromEntries(fit) as Attributes;
}

/**
 * The facts that `types` declares. A null counts as absent.
 *
 * A value of the wrong type is an error. If it were left out, it could evade a policy that tests with `has`.
 */
export function declared(of: string, types: Record<string, FactType>, facts: Facts): Attributes {
  const given = Object.entries(types)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, type]) => {
      const value = own(facts, name) ?? null;
      if (value === null || typeOf(value) === type) return [name, value] as const;
      throw new WrongType(`${of}.${name} must be of the type ${type}`);
    });
  return all(Object.fromEntries(given));
}

export function context(book: Book, given: Facts, { now, isOnDevice }: Circumstances): Attributes {
  const target = own(given, "target");
  const local = new Date(now + book.utc_offset_minutes * 60_000);
  return {
    ...declared("context", book.context, given),
    ...(isFacts(target) && { target: all(target) }),
    now: { __extn: { fn: "datetime", arg: new Date(now).toISOString() } },
    hour: local.getUTCHours(),
    // Monday is 1.
    weekday: local.getUTCDay() || 7,
    on_device: isOnDevice,
  };
}
