// Small pieces that many screens use.

import { AgentError, WrongPin, type CaptureState, type Reason } from "@fieldpass/agent";
import type { ComponentChildren, VNode } from "preact";
import { useEffect, useLayoutEffect, useRef, useState } from "preact/hooks";
import { Icon, type IconName } from "./icons.js";
import type { Words } from "./i18n/en.js";
import { useWords } from "./i18n/index.js";

type Tone = "good" | "warning" | "bad";

/** An error of the app's own, which is put into words when it is shown. */
export class Trouble extends Error {
  constructor(readonly say: (words: Words) => string) {
    super();
  }
}

/** A reason that has no translation is shown as the hub or the agent gave it. */
export const explain = (words: Words, { code, message }: Reason): string =>
  (Object.hasOwn(words.reasons, code) ? words.reasons[code] : undefined) ?? message;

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

export function Problem({ error }: { error: unknown }): VNode | null {
  const words = useWords();
  if (!(error instanceof Error)) return null;
  let text = `${words.failed} ${error.message}`;
  if (error instanceof Trouble) text = error.say(words);
  else if (error instanceof WrongPin) text = words.wrongPin(error.triesLeft);
  else if (error instanceof AgentError) text = explain(words, error);
  return <Notice tone="bad">{text}</Notice>;
}

const LOOKS: Record<CaptureState, [IconName, Tone]> = {
  queued: ["waiting", "warning"],
  incomplete: ["queue", "warning"],
  delivered: ["done", "good"],
  held: ["alert", "bad"],
  discarded: ["alert", "bad"],
  stranded: ["alert", "bad"],
  unreadable: ["alert", "bad"],
};

export function StateChip({ state }: { state: CaptureState }): VNode {
  const [icon, tone] = LOOKS[state];
  return (
    <b class={`chip ${tone}`}>
      <Icon name={icon} />
      {useWords().states[state]}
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
  const words = useWords();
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
        {isAsking ? words.cancel : label}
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
      {useWords().back}
    </a>
  );
}
