// Asks why a capture is corrected or withdrawn. The usual reasons take one tap.

import type { VNode } from "preact";
import { useStrings } from "../i18n/index.js";

interface ReasonProps {
  usual: string[];
  value: string;
  isMissing: boolean;
  onChange: (reason: string) => void;
}

export function ReasonInput({ usual, value, isMissing, onChange }: ReasonProps): VNode {
  const strings = useStrings();
  return (
    <fieldset
      class={isMissing ? "field faulty" : "field"}
      aria-describedby={isMissing ? "no-reason" : undefined}
    >
      <legend>{strings.why}</legend>
      {isMissing && (
        <p class="fault" id="no-reason">
          {strings.giveReason}
        </p>
      )}
      {usual.map((reason) => (
        <button
          key={reason}
          type="button"
          class={reason === value ? "option chosen" : "option"}
          aria-pressed={reason === value}
          onClick={onChange.bind(null, reason)}
        >
          {reason}
        </button>
      ))}
      <label for="reason">{strings.reason}</label>
      <textarea
        id="reason"
        rows={2}
        maxLength={500}
        value={value}
        aria-required
        aria-invalid={isMissing}
        onInput={({ currentTarget }) => {
          onChange(currentTarget.value);
        }}
      />
    </fieldset>
  );
}
