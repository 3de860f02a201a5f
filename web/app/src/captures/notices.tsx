// The reviews that an operator should hear of, for the top of the Work screen. Approvals are not among them.

import type { Agent, OwnCapture, Review } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { ErrorNotice } from "../components.js";
import type { Form } from "../forms/documents.js";
import { formOf, isFormPayload, orderOf } from "../forms/recorded.js";
import { useAction, useAgent, useCaptureQuery } from "../hooks.js";
import { useDateFormat, useStrings, useText } from "../i18n/index.js";
import { pathTo } from "../route.js";
import { ReviewCard } from "./review.js";

/** Kept as a draft, since that is sealed, belongs to one operator, and is erased with their other data. */
const DISMISSED = "dismissed-reviews";

/** A later review of the same capture is news again. */
const keyOf = ({ id, state, at }: Review): string => `${id}/${state}/${at.getTime()}`;

const readDismissed = async (agent: Agent): Promise<string[]> =>
  ((await agent.draft(DISMISSED))?.value as string[] | undefined) ?? [];

const isNews = ({ state, needsAction }: Review): boolean =>
  needsAction || !["approved", "released", "returned"].includes(state);

/** One that can be corrected here stays until it is. */
const isToCorrect = ({ review, canAmend, payload }: OwnCapture): boolean =>
  !!review?.needsAction && canAmend && isFormPayload(payload);

async function readNews(agent: Agent): Promise<OwnCapture[]> {
  const dismissed = await readDismissed(agent);
  const news: OwnCapture[] = [];
  for (const review of (await agent.reviews()).filter(isNews)) {
    const isDismissed = dismissed.includes(keyOf(review));
    if (isDismissed && !review.needsAction) continue;
    // A sync may have taken the note back since it was listed.
    const capture = await agent.show(review.id).catch(() => undefined);
    if (capture && (!isDismissed || isToCorrect(capture))) news.push(capture);
  }
  return news.sort((a, b) => Number(isToCorrect(b)) - Number(isToCorrect(a)));
}

export function ReviewNotices({ forms, author }: { forms: Form[]; author: string }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const text = useText();
  const formatDate = useDateFormat();
  const { value: news = [], error: unread } = useCaptureQuery(readNews);
  const { run, error } = useAction();
  const [hidden, setHidden] = useState<string[]>([]);
  const dismiss = async (key: string): Promise<void> => {
    const current = (await agent.reviews()).map(keyOf);
    const kept = (await readDismissed(agent)).filter((each) => current.includes(each));
    await agent.saveDraft(DISMISSED, [...kept, key], { author });
    setHidden([...hidden, key]);
  };
  return (
    <>
      <ErrorNotice error={error ?? unread} />
      {news.map((capture) => {
        const { id, kind, review, capturedAt } = capture;
        if (!review || hidden.includes(keyOf(review))) return null;
        const form = formOf(capture, forms);
        // A note about another phone's capture may give only its kind.
        const { title } = (form.title === kind && forms.find((other) => other.kind === kind)) || form;
        const about = [text(title), orderOf(capture), formatDate(capturedAt)].filter(Boolean).join(" · ");
        return (
          <ReviewCard key={id} review={review} about={about}>
            {isToCorrect(capture) && (
              <a class="button primary" href={pathTo("correct", id)}>
                {strings.correct}
              </a>
            )}
            <div class="tiles">
              <a class="button" href={pathTo("capture", id)}>
                {strings.open}
              </a>
              {!isToCorrect(capture) && (
                <button
                  onClick={({ detail: presses }) => {
                    // The next notice moves up under the finger, and a double press must not dismiss it unread.
                    if (presses < 2) run(() => dismiss(keyOf(review)));
                  }}
                >
                  {strings.dismiss}
                </button>
              )}
            </div>
          </ReviewCard>
        );
      })}
    </>
  );
}
