// "May I?": an app's policies, a question put to them, and the answer.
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

/** What the asker has no say in. */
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

/** Gives the policies' own verdict, and throws if it cannot read them. The caller checks the roles. */
export type Judge = (book: Book, question: Question, circumstances: Circumstances) => Decision;

export const isFacts = (value: unknown): value is Facts =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** Never what an object inherits: `constructor` is a good name for a fact or a kind. */
export const own = <T>(record: Record<string, T>, name: string): T | undefined =>
  Object.hasOwn(record, name) ? record[name] : undefined;

export const decision = (basis: Basis, message: string, policies: string[] = []): Decision => ({
  allowed: basis === "allowed",
  basis,
  policies,
  message,
});

/** `json` is as the hub signed for it. */
export const parseBook = (json: string): Book => ({
  ...{ text: "", resource: {}, context: {}, captures: {}, utc_offset_minutes: 0 },
  ...(JSON.parse(json) as Partial<Book>),
});
