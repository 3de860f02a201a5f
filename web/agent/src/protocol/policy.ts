// The types of a permission check: an app's policies, a question put to them, and the decision.
//
// An action needs a role that has it as a permission. If the app has policies, they must allow it too.

/** Named values about a person, a resource or a situation. */
export type Facts = Record<string, unknown>;

export type FactType = "text" | "number" | "flag" | "set";

/** One app's policies. */
export interface Book {
  /** In Cedar. */
  text: string;
  /** What a question may say of its resource. */
  resource: Record<string, FactType>;
  /** What a question may add to its context. */
  context: Record<string, FactType>;
  /** The action that each kind of capture is judged as. Other kinds are not judged. */
  captures: Record<string, string>;
  utc_offset_minutes: number;
}

export interface Question {
  action: string;
  resource: Facts;
  context: Facts;
}

/** The inputs to a decision that the agent supplies, and that a question cannot set. */
export interface Circumstances {
  principal: Facts;
  now: number;
  isOnDevice: boolean;
}

/** `undecidable`: a fact was missing or of the wrong type. Cedar would skip such a policy, even one that forbids. */
export type Basis = "allowed" | "no_permission" | "forbidden" | "not_permitted" | "undecidable";

export interface Decision {
  allowed: boolean;
  basis: Basis;
  /** The `@id` of each policy that decided it, in order. */
  policies: string[];
  /** For a person: a forbidding policy's `@message`, where it has one. */
  message: string;
}

/**
 * Gives what the policies alone decide, and throws if it cannot read them. The caller must check the roles.
 */
export type Judge = (book: Book, question: Question, circumstances: Circumstances) => Decision;

export const isFacts = (value: unknown): value is Facts =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** An own property, never an inherited one. `constructor` is a valid name for a fact or a kind. */
export const own = <T>(record: Record<string, T>, name: string): T | undefined =>
  Object.hasOwn(record, name) ? record[name] : undefined;

export const decision = (basis: Basis, message: string, policies: string[] = []): Decision => ({
  allowed: basis === "allowed",
  basis,
  policies,
  message,
});

/** `json` is the text whose digest the lease holds. */
export const parseBook = (json: string): Book => ({
  ...{ text: "", resource: {}, context: {}, captures: {}, utc_offset_minutes: 0 },
  ...(JSON.parse(json) as Partial<Book>),
});
