// The package's public surface, apart from the frameworks' entry points.

export type { Caller, Level, Machine, Person, Tier } from "./caller.js";
export type { CursorStore } from "./cursor.js";
export type { Decision, Question } from "./decisions.js";
export { FeedError, type FeedErrorCode } from "./feed-error.js";
export type { Attachment, Capture, CaptureEvent } from "./feed-items.js";
export {
  createCaptureEventReader,
  createCaptureReader,
  type FeedReader,
  type FeedReaderOptions,
  type ReadOptions,
} from "./feed-reader.js";
export type { Options } from "./options.js";
export { Refusal, type Missing, type RefusalCode } from "./refusal.js";
export type { Requirements, RouteRequirements } from "./requirements.js";
export type { Store } from "./store.js";
export type { ServiceTokenStore } from "./token-store.js";
export { createVerifier, type RequestFacts, type Verifier } from "./verifier.js";
