// Asks the hub whether the app's policies let a person do something.

import { PLACES, type Caller } from "./caller.js";
import { HubError, type Hub } from "./hub.js";
import type { Settings } from "./options.js";
import { hubUnavailable, onlyPeople } from "./refusal.js";
import { isText, isTextList } from "./json.js";

export interface Question {
  /** One of the app's permissions. */
  action: string;
  /** Where it happens. With any of these, only the roles that hold there count. */
  plant?: string;
  project?: string;
  country?: string;
  /** The facts that the app's policies declare. */
  resource?: Record<string, unknown>;
  context?: Record<string, unknown>;
}

export interface Decision {
  allowed: boolean;
  /** `allowed`, `no_access`, `no_permission`, `forbidden`, `not_permitted` or `undecidable`. */
  basis: string;
  /** The `@id` of each policy that decided it. */
  policies: string[];
  /** Fit to show to the person. */
  message: string;
}

export async function decide(
  caller: Caller,
  question: Question,
  hub: Hub,
  settings: Settings,
): Promise<Decision> {
  if (caller.kind !== "person") throw onlyPeople(caller);
  // An undefined place would be left out of the JSON, and roles from everywhere would then count.
  const blank = PLACES.find((place) => place in question && !isText(question[place]));
  if (blank) throw new TypeError(`${blank} must be an id, or be left out.`);
  const asked = JSON.stringify({ ...question, user: caller.id, device: caller.device });
  try {
    const { allowed, basis, policies, message } = await hub.decide(asked);
    if (
      typeof allowed === "boolean" &&
      isText(basis) &&
      isTextList(policies) &&
      typeof message === "string"
    ) {
      return { allowed, basis, policies, message };
    }
    throw new HubError("the hub's decision is malformed");
  } catch (error) {
    if (error instanceof HubError && (error.status === 400 || error.status === 413)) {
      throw new TypeError(`The hub cannot answer this question. ${error.detail}`, { cause: error });
    }
    settings.report(error);
    throw hubUnavailable(error instanceof HubError ? error.retryAfterSeconds : 0);
  }
}
