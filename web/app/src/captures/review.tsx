// What a reviewer said of one capture.

import type { Review } from "@fieldpass/agent";
import type { ComponentChildren, VNode } from "preact";
import { useStrings } from "../i18n/index.js";

interface ReviewProps {
  review: Review;
  /** Which capture it is about, if the screen does not say. */
  about?: string;
  children?: ComponentChildren;
}

export function ReviewCard({
  review: { state, by, comment, needsAction },
  about,
  children,
}: ReviewProps): VNode {
  const strings = useStrings();
  const verdict = strings.reviews[state];
  const tone = state === "approved" ? "good" : needsAction || state === "discarded" ? "bad" : "";
  return (
    <article class={`notice ${tone}`}>
      <h2>
        {by ? strings.reviewBy(verdict, by) : verdict} {about && <small>{about}</small>}
      </h2>
      <p class="comment">{comment}</p>
      {children}
    </article>
  );
}
