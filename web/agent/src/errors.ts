// Errors, sorted by what the caller should do about them.

/** A stable code to branch on or translate, with a sentence in English for an operator. */
export interface Reason {
  code: string;
  message: string;
}

export type ErrorKind =
  /** Fix the input. Nothing was stored. */
  | "input"
  /** Try later. Nothing was lost and nobody was signed out. */
  | "unreachable"
  /** Enrol, sign in, unlock or sync first. `code` says which. */
  | "not_allowed"
  /** Ask for the PIN again. At no tries left, the operator has been signed out. */
  | "wrong_pin"
  /** The hub will not let this person in. Show them why. */
  | "denied"
  /** The hub refused the request, and repeating it unchanged will not help. */
  | "refused"
  /** Free some space. What was queued before is safe. */
  | "storage_full"
  /** The sync was stopped, and carries on from there next time. */
  | "cancelled"
  /** The browser lacks something, or its storage failed in some other way. */
  | "failed";

export class AgentError extends Error {
  override readonly name = "AgentError";
  readonly code: string;

  constructor(
    readonly kind: ErrorKind,
    reason: Reason,
    options?: ErrorOptions,
  ) {
    super(reason.message, options);
    this.code = reason.code;
  }
}

/**
 * `offline`: nothing gets through. `broken`: the exchange broke off, or something other than the hub
 * answered. `busy`: the hub, or a proxy before it, is overloaded or down.
 */
export type Outage = "offline" | "broken" | "timed_out" | "busy";

export class Unreachable extends AgentError {
  constructor(
    readonly outage: Outage,
    cause: string,
    /** Milliseconds that the hub asked to be left alone for. */
    readonly retryAfter?: number,
  ) {
    super("unreachable", { code: "unreachable", message: `The hub could not be reached: ${cause}.` });
  }
}

export class WrongPin extends AgentError {
  constructor(readonly triesLeft: number) {
    const outlook =
      triesLeft === 0 ? "Sign in again; your queued work is safe." : `Tries left: ${triesLeft}.`;
    super("wrong_pin", { code: "wrong_pin", message: `That PIN is wrong. ${outlook}` });
  }
}

export const is = (error: unknown, kind: ErrorKind): error is AgentError =>
  error instanceof AgentError && error.kind === kind;

export const isOutage = (error: unknown, ...outages: Outage[]): error is Unreachable =>
  error instanceof Unreachable && outages.includes(error.outage);

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export const badInput = (code: string, message: string): AgentError =>
  new AgentError("input", { code, message });

export const notAllowed = (reason: Reason): AgentError => new AgentError("not_allowed", reason);

export const cancelled = (): AgentError =>
  new AgentError("cancelled", { code: "cancelled", message: "The sync was stopped." });

export const storageFull = (): AgentError =>
  new AgentError("storage_full", {
    code: "storage_full",
    message: "The browser's storage is full. Free some space and try again; earlier captures are safe.",
  });

/** The error for an answer that fails verification. It counts as a network fault, and changes nothing. */
export const unverified = (cause: unknown): Unreachable =>
  new Unreachable("broken", `the answer was not the hub's (${messageOf(cause)})`);

/** Runs the checks on an answer, and turns any failure into `unverified`. */
export async function verifying<T>(checks: () => T | Promise<T>): Promise<T> {
  try {
    return await checks();
  } catch (cause) {
    throw unverified(cause);
  }
}

export function asAgentError(cause: unknown): AgentError {
  if (cause instanceof AgentError) return cause;
  const message = `The browser failed: ${messageOf(cause)}`;
  return new AgentError("failed", { code: "failed", message }, { cause });
}
