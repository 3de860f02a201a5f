// Correcting or withdrawing one of the operator's own captures.

import type { Draft, OwnCapture } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { ReviewCard } from "../captures/review.js";
import { AppError, Back, Confirm, ErrorNotice, explain, Notice, Screen } from "../components.js";
import { FormBody } from "../forms/body.js";
import { draftName, readCatalogue, writeTag, type Form } from "../forms/documents.js";
import { ReasonInput } from "../forms/reason.js";
import { formOf, isFormPayload, orderOf, prefill, valuesOf } from "../forms/recorded.js";
import { Values } from "../forms/values.js";
import { useAction, useAgent, useQuery } from "../hooks.js";
import { useStrings, useText } from "../i18n/index.js";
import { goHome, pathTo } from "../route.js";
import { NoCapture } from "./capture.js";

interface CorrectScreenProps {
  id: string;
  withdraws: boolean;
  /** Whose capture it is. Another tab can change the shift before this one hears of it. */
  author: string;
}

export function CorrectScreen({ id, withdraws, author }: CorrectScreenProps): VNode {
  const strings = useStrings();
  const text = useText();
  // Read once, so that the form does not change under the operator's hands. The agent checks again at the end.
  const { value, error } = useQuery(undefined, async (agent) => {
    const capture = await agent.show(id);
    const form = formOf(capture, (await readCatalogue(agent)).forms);
    return { capture, form, saved: await agent.draft(draftName("correct", id)) };
  });
  if (!value) return <NoCapture error={error} />;
  const { review, refusal } = value.capture;
  const Body = withdraws ? Withdrawal : Correction;
  return (
    <>
      <Back href={pathTo("capture", id)} />
      <Screen title={(withdraws ? strings.withdrawTitle : strings.correctTitle)(text(value.form.title))}>
        {review?.needsAction && <ReviewCard review={review} />}
        {refusal ? (
          <Notice tone="warning">{explain(strings, refusal)}</Notice>
        ) : (
          <Body {...value} author={author} />
        )}
      </Screen>
    </>
  );
}

interface BodyProps {
  capture: OwnCapture;
  form: Form;
  saved: Draft | undefined;
  author: string;
}

function Correction({ capture, form, saved, author }: BodyProps): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const { id, payload, review } = capture;
  if (!isFormPayload(payload)) return <Notice tone="warning">{strings.otherProgram}</Notice>;
  const { given, rest } = prefill(form, payload.values);
  const answersIn = (version: unknown): string =>
    JSON.stringify(Object.entries(valuesOf(version)).sort(([a], [b]) => (a < b ? -1 : 1)));
  // The operator may find that what was sent back is right. An unchanged correction is how they say so.
  const isReturned = review?.needsAction;
  return (
    <FormBody
      form={form}
      name={draftName("correct", id)}
      saved={saved}
      given={given}
      author={author}
      usualReasons={isReturned ? [...strings.whyCorrect, strings.stillRight] : strings.whyCorrect}
      payloadOf={(values) => ({ ...payload, version: form.version, values: { ...rest, ...values } })}
      send={async (corrected, options) => {
        if (!isReturned && !options.attachments?.length && answersIn(corrected) === answersIn(payload)) {
          throw new AppError(({ unchanged }) => unchanged);
        }
        await agent.amend(id, corrected, { ...options, tag: writeTag(form, orderOf(capture)) });
      }}
    />
  );
}

function Withdrawal({ capture, form, author }: BodyProps): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const { run, error } = useAction();
  const [reason, setReason] = useState("");
  const [hasTried, setTried] = useState(false);
  const { id, payload } = capture;
  const isBlank = reason.trim() === "";
  const withdraw = async (): Promise<void> => {
    const tag = writeTag(form, orderOf(capture));
    await agent.withdraw(id, { reason, author, tag, draft: draftName("correct", id) });
    goHome(({ saved }) => saved);
  };
  return (
    <>
      <Values form={form} payload={payload} />
      <ReasonInput
        usual={strings.whyWithdraw}
        value={reason}
        isMissing={hasTried && isBlank}
        onChange={setReason}
      />
      <ErrorNotice error={error} />
      {isBlank ? (
        <button class="primary" onClick={setTried.bind(null, true)}>
          {strings.withdraw}
        </button>
      ) : (
        <Confirm
          isPrimary
          label={strings.withdraw}
          question={strings.withdrawQuestion}
          onConfirm={run.bind(null, withdraw)}
        />
      )}
    </>
  );
}
