// One of the operator's own captures: its answers, its state, its review and its other versions.

import type { OwnCapture } from "@fieldpass/agent";
import type { VNode } from "preact";
import { ReviewCard } from "../captures/review.js";
import { versionWords } from "../captures/row.js";
import { Back, ErrorNotice, explain, Notice, Screen, StateChip } from "../components.js";
import { draftName, readCatalogue } from "../forms/documents.js";
import { formOf, isFormPayload, orderOf } from "../forms/recorded.js";
import { Values } from "../forms/values.js";
import { useCaptureQuery } from "../hooks.js";
import { useDateFormat, useStrings, useText } from "../i18n/index.js";
import { pathTo, pathToLastList } from "../route.js";

export function CaptureScreen({ id }: { id: string }): VNode {
  const strings = useStrings();
  const text = useText();
  const formatDate = useDateFormat();
  const { value, error } = useCaptureQuery(async (agent) => {
    const capture = await agent.show(id);
    return {
      capture,
      form: formOf(capture, (await readCatalogue(agent)).forms),
      hasDraft: (await agent.drafts()).includes(draftName("correct", id)),
      // This phone may not have the earlier version.
      earlier: capture.amends ? await agent.show(capture.amends).catch(() => undefined) : undefined,
    };
  });
  if (!value || error) return <NoCapture error={error} />;
  const { capture, form, hasDraft, earlier } = value;
  const { state, reason = "", payload, review, amends, amendmentReason, amendedBy } = capture;
  return (
    <>
      <Back href={pathToLastList()} />
      <Screen title={text(form.title)}>
        <div>
          <small>{[orderOf(capture), formatDate(capture.capturedAt)].filter(Boolean).join(" · ")}</small>
          <span class="chips">
            <StateChip state={state} />
            {versionWords(strings, capture).map((word) => (
              <b key={word} class="chip">
                {word}
              </b>
            ))}
          </span>
        </div>
        {state === "held" && (
          <Notice tone="warning">{[strings.holds[reason], strings.heldOutlook].join(" ")}</Notice>
        )}
        {amends && ["queued", "incomplete", "held"].includes(state) && <p>{strings.notCounted}</p>}
        {review && <ReviewCard review={review} />}
        {amendmentReason && <p class="comment">{`${strings.reason}: ${amendmentReason}`}</p>}
        <Values form={form} payload={review?.corrected ?? payload} earlier={payload} />
        {(review?.corrected ?? payload) === undefined && <p>{strings.noAnswersHere}</p>}
        <Actions capture={capture} hasDraft={hasDraft} />
        {amendedBy && (
          <a class="button" href={pathTo("capture", amendedBy)}>
            {strings.newerVersion}
          </a>
        )}
        {earlier && (
          <a class="button" href={pathTo("capture", earlier.id)}>
            {strings.earlierVersion}
          </a>
        )}
      </Screen>
    </>
  );
}

/** Shown while a capture loads, and if it cannot be opened. */
export function NoCapture({ error }: { error: unknown }): VNode {
  const strings = useStrings();
  return (
    <>
      <Back href={pathToLastList()} />
      {error !== undefined && (
        <Screen title={strings.earlierCapture}>
          <ErrorNotice error={error} />
        </Screen>
      )}
    </>
  );
}

function Actions({ capture, hasDraft }: { capture: OwnCapture; hasDraft: boolean }): VNode {
  const strings = useStrings();
  const { id, payload, refusal } = capture;
  if (refusal) return <p>{explain(strings, refusal)}</p>;
  return (
    <>
      {isFormPayload(payload) ? (
        <a class="button primary" href={pathTo("correct", id)}>
          {strings.correct} {hasDraft && <b class="chip">{strings.draft}</b>}
        </a>
      ) : (
        payload !== undefined && <p>{strings.otherProgram}</p>
      )}
      <a class="button" href={pathTo("withdraw", id)}>
        {strings.withdraw}
      </a>
    </>
  );
}
