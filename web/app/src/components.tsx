// Small components that many screens use.

import { AgentError, WrongPin, type CaptureState, type Reason } from "@fieldpass/agent";
import type { ComponentChildren, VNode } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { Icon, type IconName } from "./icons.js";
import type { Strings } from "./i18n/en.js";
import { useStrings } from "./i18n/index.js";

type Tone = "good" | "warning" | "bad";

/** An error of the app's own. It is translated when it is shown. */
export class AppError extends Error {
  constructor(readonly translate: (strings: Strings) => string) {
    super();
  }
}

/** A reason that has no translation is shown as the hub or the agent gave it. */
export const explain = (strings: Strings, { code, message }: Reason): string =>
  (Object.hasOwn(strings.reasons, code) ? strings.reasons[code] : undefined) ?? message;

export function Screen({ title, children }: { title: string; children: ComponentChildren }): VNode {
  const heading = useRef<HTMLHeadingElement>(null);
  useLayoutEffect(() => {
    heading.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, []);
  useEffect(() => {
    document.title = `${title} · Fieldpass`;
  }, [title]);
  return (
    <>
      <h1 ref={heading} tabIndex={-1}>
        {title}
      </h1>
      {children}
    </>
  );
}

export function Notice({ tone, children }: { tone?: Tone; children: ComponentChildren }): VNode {
  return (
    <div class={`notice ${tone ?? ""}`} role={tone === "bad" ? "alert" : "status"}>
      {children}
    </div>
  );
}

export function ErrorNotice({ error }: { error: unknown }): VNode | null {
  const strings = useStrings();
  if (!(error instanceof Error)) return null;
  let text = `${strings.failed} ${error.message}`;
  if (error instanceof AppError) text = error.translate(strings);
  else if (error instanceof WrongPin) text = strings.wrongPin(error.triesLeft);
  else if (error instanceof AgentError) text = explain(strings, error);
  return <Notice tone="bad">{text}</Notice>;
}

const STATE_STYLES: Record<CaptureState, { icon: IconName; tone: Tone }> = {
  queued: { icon: "waiting", tone: "warning" },
  incomplete: { icon: "queue", tone: "warning" },
  delivered: { icon: "done", tone: "good" },
  held: { icon: "alert", tone: "bad" },
  discarded: { icon: "alert", tone: "bad" },
  stranded: { icon: "alert", tone: "bad" },
  unreadable: { icon: "alert", tone: "bad" },
};

export function StateChip({ state }: { state: CaptureState }): VNode {
  const { icon, tone } = STATE_STYLES[state];
  return (
    <b class={`chip ${tone}`}>
      <Icon name={icon} />
      {useStrings().states[state]}
    </b>
  );
}

interface ConfirmProps {
  label: string;
  question: string;
  isPrimary?: boolean;
  onConfirm: () => void;
}

/** A button for what cannot be undone. Cancel appears where it was, so a double press does no harm. */
export function Confirm({ label, question, isPrimary, onConfirm }: ConfirmProps): VNode {
  const strings = useStrings();
  const [isAsking, setAsking] = useState(false);
  const panel = useRef<HTMLDivElement>(null);
  useEffect(() => panel.current?.scrollIntoView({ block: "nearest" }), [isAsking]);
  return (
    <>
      <button
        type="button"
        class={isPrimary && !isAsking ? "primary" : ""}
        aria-expanded={isAsking}
        onClick={setAsking.bind(null, !isAsking)}
      >
        {isAsking ? strings.cancel : label}
      </button>
      {isAsking && (
        <div class="notice warning" role="alert" ref={panel}>
          <p>{question}</p>
          <button type="button" class="danger" onClick={onConfirm}>
            {label}
          </button>
        </div>
      )}
    </>
  );
}

export function Back({ href }: { href: string }): VNode {
  return (
    <a class="back" href={href}>
      <Icon name="back" />
      {useStrings().back}
    </a>
  );
}
