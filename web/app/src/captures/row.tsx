// One capture in a list. The working operator's own can be opened.

import type { Entry, OwnCapture } from "@fieldpass/agent";
import type { VNode } from "preact";
import { StateChip } from "../components.js";
import { readTag } from "../forms/documents.js";
import type { Strings } from "../i18n/en.js";
import { useDateFormat, useStrings, useText } from "../i18n/index.js";
import { Icon } from "../icons.js";
import { pathTo } from "../route.js";

/** What a capture is to its other versions. */
export function versionWords({ versions }: Strings, capture: Partial<OwnCapture>): string[] {
  const words = [];
  if (capture.amends) words.push(capture.withdraws ? versions.withdrawal : versions.correction);
  if (capture.amendedBy) words.push(capture.isWithdrawn ? versions.withdrawn : versions.corrected);
  return words;
}

interface RowProps {
  entry: Entry | OwnCapture;
  own: OwnCapture | undefined;
}

export function CaptureRow({ entry, own }: RowProps): VNode {
  const strings = useStrings();
  const text = useText();
  const formatDate = useDateFormat();
  const { id, kind, state, reason = "", capturedAt, tag } = own ?? entry;
  const { title, order } = readTag(tag);
  const author = "operator" in entry && entry.operator?.name;
  const marks = new Set(versionWords(strings, own ?? entry));
  const review = own?.review;
  // The chip says that it was discarded. Once it is corrected, that it was sent back is no longer news.
  if (review && state !== "discarded" && !own.amendedBy) marks.add(strings.reviews[review.state]);
  const summary = (
    <>
      <span>
        <b>{text(title) || (kind ?? strings.earlierCapture)}</b>
        <StateChip state={state} />
      </span>
      {marks.size > 0 && <b>{[...marks].join(" · ")}</b>}
      <small>{[order, capturedAt && formatDate(capturedAt), author].filter(Boolean).join(" · ")}</small>
      {state === "held" && <p>{[strings.holds[reason], strings.heldOutlook].join(" ")}</p>}
    </>
  );
  return (
    <li>
      {own ? (
        <a href={pathTo("capture", id)}>
          {summary}
          <Icon name="next" />
        </a>
      ) : (
        summary
      )}
    </li>
  );
}
