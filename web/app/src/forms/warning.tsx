// Tells the operator that the app's policies refuse a capture, and lets them save it all the same.

import type { Decision } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { useStrings } from "../i18n/index.js";

interface HoldWarningProps {
  refusal: Decision;
  isWaiting: boolean;
  onSave: () => void;
}

// What the agent says for a policy that has no `@message`.
const UNEXPLAINED = ["A policy forbids this.", ""];

export function HoldWarning({ refusal: { basis, message }, isWaiting, onSave }: HoldWarningProps): VNode {
  const strings = useStrings();
  const panel = useRef<HTMLDivElement>(null);
  useEffect(() => panel.current?.scrollIntoView({ block: "nearest" }), []);
  const { role, policy, undecidable } = strings.refusals;
  let why = basis === "forbidden" && !UNEXPLAINED.includes(message) ? message : policy;
  if (basis === "no_permission") why = role;
  if (basis === "undecidable") why = undecidable;
  return (
    <div class="notice warning" role="alert" ref={panel}>
      <p>{why}</p>
      <p>{strings.willBeHeld}</p>
      <button type="button" disabled={isWaiting} onClick={onSave}>
        {strings.saveForReview}
      </button>
    </div>
  );
}
