// Hands an app's policies to Cedar, each under its `@id`.

import * as cedar from "@cedar-policy/cedar-wasm/web";

export interface Parsed {
  /** The id under which Cedar keeps the parsed policies. */
  setId: string;
  /** The `@message` of each policy that has one. */
  messages: Map<string, string>;
}

// Cedar never drops a set, so each replaces the last.
const SET_ID = "fieldpass";

// A screen asks once for each of its buttons, and parsing is most of the work.
let last: (Parsed & { text: string }) | undefined;

export const failure = ({ errors }: { errors: cedar.DetailedError[] }): Error =>
  new Error(errors.map(({ message }) => message).join("; "));

export function parse(text: string): Parsed {
  if (last?.text === text) return last;
  last = undefined;
  const parts = cedar.policySetTextToParts(text);
  if (parts.type === "failure") throw failure(parts);
  if (parts.policy_templates.length > 0) throw new Error("a policy has a slot, and nothing fills slots");
  const named = new Map<string, string>();
  const messages = new Map<string, string>();
  for (const policy of parts.policies) {
    const read = cedar.policyToJson(policy);
    if (read.type === "failure") throw failure(read);
    // An annotation with no value comes as null.
    const annotations: Record<string, string | null> = read.json.annotations ?? {};
    const { id, message } = annotations;
    if (!id) throw new Error("a policy has no name");
    if (named.has(id)) throw new Error(`two policies are named ${id}`);
    named.set(id, policy);
    if (message !== undefined) messages.set(id, message ?? "");
  }
  const kept = cedar.preparsePolicySet(SET_ID, { staticPolicies: Object.fromEntries(named) });
  if (kept.type === "failure") throw failure(kept);
  last = { text, setId: SET_ID, messages };
  return last;
}
