// A form's fields and buttons, for a new capture or for a correction.

import type { AmendOptions, Decision, Draft } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { useAction, useAgent } from "../hooks.js";
import { Confirm, Notice, ErrorNotice } from "../components.js";
import { refusalOf } from "../policies.js";
import { goHome } from "../route.js";
import { useStrings } from "../i18n/index.js";
import { collect, type FieldErrors } from "./answers.js";
import type { Form } from "./documents.js";
import { useDraft, type InitialValues } from "./draft.js";
import { FieldView } from "./fields.js";
import { ReasonInput } from "./reason.js";
import { HoldWarning } from "./warning.js";

/** Where a draft keeps a correction's reason. No field can have this name. */
const REASON = "/reason";

interface FormBodyProps {
  form: Form;
  /** The draft's name. */
  name: string;
  saved: Draft | undefined;
  given: InitialValues | undefined;
  author: string;
  /** Makes it a correction, which needs a reason. */
  usualReasons?: string[];
  payloadOf: (values: Record<string, unknown>) => object;
  send: (payload: object, options: AmendOptions) => Promise<unknown>;
}

export function FormBody(props: FormBodyProps): VNode {
  const { form, name, saved, given, author, usualReasons, payloadOf, send } = props;
  const agent = useAgent();
  const strings = useStrings();
  const draft = useDraft(name, author, saved, given);
  const { run, isBusy, error } = useAction();
  const [refusals, setRefusals] = useState(0);
  const { values, attachments, faults } = collect(form, draft.answers, draft.photos);
  const reason = (draft.answers.get(REASON) as string | undefined) ?? "";
  if (usualReasons && !reason.trim()) faults.set(REASON, ({ giveReason }) => giveReason);
  const shown: FieldErrors = refusals > 0 ? faults : new Map<string, never>();
  const payload = payloadOf(values);
  // A warning is about one payload, and goes when an answer changes.
  const [warning, setWarning] = useState<{ about: string; refusal?: Decision }>();
  const about = JSON.stringify(payload);

  useEffect(() => {
    const first = document.querySelector(".faulty");
    first?.querySelector<HTMLElement>("input, textarea, button")?.focus({ preventScroll: true });
    first?.scrollIntoView({ block: "center" });
  }, [refusals]);

  const save = async (): Promise<void> => {
    await draft.finish(() => send(payload, { attachments, author, draft: name, reason }));
    goHome(({ saved }) => saved);
  };
  const submit = async (): Promise<void> => {
    if (faults.size > 0) {
      setRefusals(refusals + 1);
      return;
    }
    const refusal = await refusalOf(agent, form.kind, payload);
    setWarning({ about, refusal });
    if (!refusal) await save();
  };
  const discard = async (): Promise<void> => {
    await draft.finish(() => agent.discardDraft(name, { author }));
    goHome();
  };
  const isWaiting = isBusy || draft.pending > 0;
  return (
    <form
      noValidate
      onSubmit={(event) => {
        event.preventDefault();
      }}
    >
      {form.fields.map((field) => (
        <FieldView key={field.name} field={field} draft={draft} fault={shown.get(field.name)} />
      ))}
      {usualReasons && (
        <ReasonInput
          usual={usualReasons}
          value={reason}
          isMissing={shown.has(REASON)}
          onChange={draft.answer.bind(draft, REASON)}
        />
      )}
      <ErrorNotice error={error} />
      {draft.state === "failed" && <Notice tone="warning">{strings.draftNotSaved}</Notice>}
      {/* Not a submit button: the Enter key of a phone's keypad must not send half a form. */}
      <button type="button" class="primary" disabled={isWaiting} onClick={run.bind(null, submit)}>
        {usualReasons ? strings.saveCorrection : strings.submit}
      </button>
      {warning?.refusal && warning.about === about && faults.size === 0 && (
        <HoldWarning refusal={warning.refusal} isWaiting={isWaiting} onSave={run.bind(null, save)} />
      )}
      {draft.state !== "empty" && (
        <Confirm
          label={strings.discard}
          question={strings.discardQuestion}
          onConfirm={run.bind(null, discard)}
        />
      )}
      <small class="centred">{draft.state === "saved" ? strings.draftSaved : "\u00a0"}</small>
    </form>
  );
}
