// One field of a form, with its label and what is wrong with it.

import type { VNode } from "preact";
import { useText, useStrings } from "../i18n/index.js";
import { NOTE_LENGTH, type FieldError } from "./answers.js";
import type { Field, FieldOf } from "./documents.js";
import type { FormDraft } from "./draft.js";
import { LocationInput } from "./location.js";
import { parseNumber } from "./numbers.js";
import { PhotoInput } from "./photo.js";

interface Props<Of = Field> {
  field: Of;
  draft: FormDraft;
  fault?: FieldError;
}

const typedText = ({ field, draft }: Props): string => {
  const answer = draft.answers.get(field.name);
  return typeof answer === "string" ? answer : "";
};

/** The attributes that every text input has. */
function textInputProps(props: Props) {
  const { field, draft, fault } = props;
  return {
    id: `field-${field.name}`,
    value: typedText(props),
    autocomplete: "off",
    "aria-required": field.required,
    "aria-invalid": !!fault,
    "aria-describedby": fault && `fault-${field.name}`,
    onInput: ({ currentTarget }: { currentTarget: { value: string } }): void => {
      draft.answer(field.name, currentTarget.value);
    },
  };
}

export function FieldView(props: Props): VNode {
  const { field, draft, fault } = props;
  const strings = useStrings();
  const text = useText();
  const unit = field.type === "number" && field.unit ? ` (${field.unit})` : "";
  const label = (
    <>
      {text(field.label) + unit} {!field.required && <small>{strings.optional}</small>}
    </>
  );
  const className = fault ? "field faulty" : "field";
  const wrong = fault && (
    <p class="fault" id={`fault-${field.name}`}>
      {fault(strings)}
    </p>
  );
  if (field.type === "number" || field.type === "note") {
    return (
      <div class={className}>
        <label for={`field-${field.name}`}>{label}</label>
        {wrong}
        {field.type === "number" ? (
          <NumberInput {...props} field={field} />
        ) : (
          <textarea rows={3} maxLength={NOTE_LENGTH} {...textInputProps(props)} />
        )}
      </div>
    );
  }
  return (
    <fieldset class={className} aria-describedby={fault && `fault-${field.name}`}>
      <legend>{label}</legend>
      {wrong}
      {field.type === "choice" && <ChoiceInput {...props} field={field} />}
      {field.type === "photo" && <PhotoInput name={field.name} label={text(field.label)} draft={draft} />}
      {field.type === "location" && <LocationInput name={field.name} draft={draft} />}
    </fieldset>
  );
}

/** A text box, because a browser's number box drops or misreads a comma that its own language does not use. */
function NumberInput(props: Props<FieldOf<"number">>): VNode {
  const { field, draft, fault } = props;
  const strings = useStrings();
  const typed = typedText(props).trim();
  const parsed = parseNumber(typed);
  const enter = (text: string): (() => void) => draft.answer.bind(draft, field.name, text);
  return (
    <>
      <div class="row">
        <input class="number" inputMode="decimal" maxLength={32} {...textInputProps(props)} />
        {/* An iPhone's keypad has no minus. */}
        {(field.min ?? -1) < 0 && (
          <button
            type="button"
            aria-label={strings.changeSign}
            onClick={enter(/^[-−]/.test(typed) ? typed.slice(1) : `-${typed}`)}
          >
            +/−
          </button>
        )}
      </div>
      {fault && parsed && "either" in parsed && (
        <div class="tiles">
          {parsed.either.map((text) => (
            <button key={text} type="button" onClick={enter(text)}>
              {Number(text)}
            </button>
          ))}
        </div>
      )}
    </>
  );
}

function ChoiceInput(props: Props<FieldOf<"choice">>): VNode {
  const { field, draft } = props;
  const strings = useStrings();
  const text = useText();
  const chosen = draft.answers.get(field.name);
  return (
    <>
      {field.options.map(({ value, label }) => (
        <label key={value} class={value === chosen ? "option chosen" : "option"}>
          <input
            type="radio"
            name={field.name}
            checked={value === chosen}
            onChange={draft.answer.bind(draft, field.name, value)}
          />
          {text(label)}
        </label>
      ))}
      {!field.required && chosen !== undefined && (
        <button type="button" onClick={draft.answer.bind(draft, field.name, undefined)}>
          {strings.remove}
        </button>
      )}
    </>
  );
}
