// The Fieldpass agent for browsers. docs/web.md is its manual.

export { Agent } from "./agent.js";
export type { AmendOptions, WithdrawOptions } from "./amend.js";
export type { Captured, CaptureOptions } from "./capture.js";
export type { AgentOptions } from "./core.js";
export type { Draft } from "./drafts.js";
export { AgentError, Unreachable, WrongPin, type ErrorKind, type Outage, type Reason } from "./errors.js";
export type { AgentEvent } from "./events.js";
export type { CaptureState, Entry } from "./history.js";
export type { PolicyOptions } from "./judge.js";
export type { LoginOptions } from "./login.js";
export type { AuthorOptions } from "./operator.js";
export type { OwnCapture, Review } from "./own-captures.js";
export { parseLink, type EnrollmentLink } from "./protocol/link.js";
export type { Policy } from "./protocol/messages.js";
export type { Basis, Decision, Judge } from "./protocol/policy.js";
export type { ReviewState } from "./protocol/review.js";
export type { State } from "./state.js";
export type { SignedIn, Status } from "./status.js";
export type { Loss } from "./store/metadata.js";
export type { Document } from "./store/documents.js";
export type { Report } from "./sync/run.js";
export type { AuthHeaders } from "./tokens.js";
