// A capture's answers, with its form's labels, units and choices.

import { Fragment, type VNode } from "preact";
import { useStrings, useText } from "../i18n/index.js";
import type { Field, Form } from "./documents.js";
import { placeText } from "./location.js";
import { answerFor, valuesOf } from "./recorded.js";

interface ValuesProps {
  form: Form;
  payload: unknown;
  /** What the operator sent, if `payload` is a reviewer's. */
  earlier?: unknown;
}

export function Values({ form, payload, earlier = payload }: ValuesProps): VNode | null {
  const strings = useStrings();
  const text = useText();
  const now = new Map(Object.entries(valuesOf(payload)));
  const before = new Map(Object.entries(valuesOf(earlier)));
  const describe = (field: Field | undefined, value: unknown): string => {
    if (value === undefined) return "—";
    const answer = field && answerFor(field, value);
    if (answer === undefined) return typeof value === "string" ? value : JSON.stringify(value);
    if (typeof answer === "object") return "kept" in answer ? strings.hasPhoto : placeText(answer);
    if (field?.type === "number") return `${answer} ${field.unit ?? ""}`.trim();
    const options = field?.type === "choice" ? field.options : [];
    return text(options.find((option) => option.value === answer)?.label ?? answer);
  };
  const inOrder = new Set([...form.fields.map(({ name }) => name), ...now.keys(), ...before.keys()]);
  const names = [...inOrder].filter((name) => now.has(name) || before.has(name));
  if (names.length === 0) return null;
  return (
    <dl class="values">
      {names.map((name) => {
        const field = form.fields.find((field) => field.name === name);
        const is = describe(field, now.get(name));
        const was = describe(field, before.get(name));
        return (
          <Fragment key={name}>
            <dt>{text(field?.label ?? name)}</dt>
            <dd>
              {is}
              {was !== is && <small>{strings.youEntered(was)}</small>}
            </dd>
          </Fragment>
        );
      })}
    </dl>
  );
}
