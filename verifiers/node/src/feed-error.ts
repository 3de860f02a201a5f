// Why a feed reader cannot go on, sorted by what the app should do about it.

export type FeedErrorCode = "token_refused" | "bad_cursor" | "hub_unavailable" | "unexpected_answer";

/** Its message contains no token. */
export class FeedError extends Error {
  override readonly name = "FeedError";

  constructor(
    readonly code: FeedErrorCode,
    message: string,
  ) {
    super(message);
  }
}
