// Filling in one form, by itself or for a work order.

import type { Decision, Draft } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { collect, type FieldErrors } from "../forms/answers.js";
import { draftName, readCatalogue, writeTag, type Form, type Order } from "../forms/documents.js";
import { useDraft } from "../forms/draft.js";
import { FieldView } from "../forms/fields.js";
import { HoldWarning } from "../forms/warning.js";
import { useAction, useAgent, useQuery } from "../hooks.js";
import { Back, Confirm, Notice, ErrorNotice, Screen } from "../components.js";
import { refusalOf } from "../policies.js";
import { goHome, pathTo } from "../route.js";
import { useText, useStrings } from "../i18n/index.js";

interface FormScreenProps {
  source: "form" | "order";
  name: string;
  /** Whose form it is. Another tab can change the shift before this one hears of it. */
  author: string;
}

export function FormScreen({ source, name, author }: FormScreenProps): VNode {
  const strings = useStrings();
  const text = useText();
  // Read once, so that a form does not change or vanish under the operator's hands.
  const { value, error } = useQuery(undefined, async (agent) => {
    const [{ forms, orders }, saved] = await Promise.all([
      readCatalogue(agent),
      agent.draft(draftName(source, name)),
    ]);
    const order = source === "order" ? orders.find(({ key }) => key === name) : undefined;
    return { order, saved, form: forms.find(({ key }) => key === (source === "order" ? order?.form : name)) };
  });
  const { form, order, saved } = value ?? {};
  return (
    <>
      <Back href={pathTo("work")} />
      <ErrorNotice error={error} />
      {value && (
        <Screen title={text((order ?? form)?.title) || name}>
          {order && (
            <p class="order">
              <small>{[order.key, text(order.place)].filter(Boolean).join(" · ")}</small>
              {text(order.details)}
            </p>
          )}
          {form && (
            <FormBody
              form={form}
              order={order}
              saved={saved}
              author={author}
              name={draftName(source, name)}
            />
          )}
          {!form && (!order || order.form !== undefined) && <Notice tone="warning">{strings.notHere}</Notice>}
        </Screen>
      )}
    </>
  );
}

interface FillingProps {
  form: Form;
  order: Order | undefined;
  saved: Draft | undefined;
  author: string;
  name: string;
}

function FormBody({ form, order, saved, author, name }: FillingProps): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const draft = useDraft(name, author, saved, order?.values);
  const { run, isBusy, error } = useAction();
  const [refusals, setRefusals] = useState(0);
  const { values, attachments, faults } = collect(form, draft.answers, draft.photos);
  const shown: FieldErrors = refusals > 0 ? faults : new Map<string, never>();
  const payload = { form: form.key, version: form.version, work_order: order?.key, values };
  // A warning is about one payload, and goes when an answer changes.
  const [warning, setWarning] = useState<{ about: string; refusal?: Decision }>();
  const about = JSON.stringify(payload);

  useEffect(() => {
    const first = document.querySelector(".faulty");
    first?.querySelector<HTMLElement>("input, textarea, button")?.focus({ preventScroll: true });
    first?.scrollIntoView({ block: "center" });
  }, [refusals]);

  const save = async (): Promise<void> => {
    await draft.finish(() =>
      agent.capture(form.kind, payload, { attachments, author, draft: name, tag: writeTag(form, order) }),
    );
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
      <ErrorNotice error={error} />
      {draft.state === "failed" && <Notice tone="warning">{strings.draftNotSaved}</Notice>}
      {/* Not a submit button: the Enter key of a phone's keypad must not send half a form. */}
      <button type="button" class="primary" disabled={isWaiting} onClick={run.bind(null, submit)}>
        {strings.submit}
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
