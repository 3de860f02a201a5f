// What surrounds every screen: the link's state, notices, and the tabs.

import type { Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useCell } from "./observable.js";
import { useAgent } from "./hooks.js";
import { Icon, type IconName } from "./icons.js";
import { opensOffline, update } from "./install.js";
import { Notice } from "./components.js";
import { flash, pathTo } from "./route.js";
import { chooseLanguage, useLanguage, useWords } from "./i18n/index.js";

export function Header({ status }: { status?: Status }): VNode {
  const words = useWords();
  const other = useLanguage() === "en" ? "ms" : "en";
  return (
    <header>
      <div class="brand">
        <p>
          <b>Fieldpass</b>
          <span>{status?.operator?.name ?? status?.device?.label}</span>
        </p>
        <button lang={other} onClick={chooseLanguage.bind(null, other)}>
          {words.otherLanguage}
        </button>
      </div>
      {status && <Link status={status} />}
    </header>
  );
}

function Link({ status }: { status: Status }): VNode {
  const words = useWords();
  const { offlineSecondsLeft: left, state } = status;
  // Before an enrolment there is no hub to ask.
  const isOnline = state === "unenrolled" ? navigator.onLine : status.isOnline;
  const [tone, text] =
    isOnline === undefined
      ? ["", words.connecting]
      : isOnline
        ? ["good", words.online]
        : ["warning", words.offline];
  const isShort = left !== undefined && left < 12 * 3600;
  return (
    <div class={`link ${isShort && !isOnline ? "bad" : tone}`}>
      <b role="status">
        <Icon name={isOnline ? "online" : "offline"} />
        {text}
      </b>
      {left !== undefined && <span>{left > 0 ? words.offlineFor(words.span(left)) : words.noTimeLeft}</span>}
    </div>
  );
}

export function Notices({ status }: { status: Status }): VNode {
  const [agent, words] = [useAgent(), useWords()];
  const [message, takeUpdate, isKept] = [useCell(flash), useCell(update), useCell(opensOffline)];
  return (
    <>
      {message && <Notice tone="good">{message(words)}</Notice>}
      {status.losses.length > 0 && (
        <Notice tone="bad">
          {status.losses.map(({ code, count }) => (
            <p>{words.losses[code](count)}</p>
          ))}
          <button onClick={() => void agent.dismissLosses()}>{words.understood}</button>
        </Notice>
      )}
      {!isKept && <Notice tone="warning">{words.notKept}</Notice>}
      {takeUpdate && (
        <Notice>
          <p>{words.updateReady}</p>
          <button onClick={takeUpdate}>{words.update}</button>
        </Notice>
      )}
    </>
  );
}

export function Tabs({ status, screen }: { status: Status; screen: string }): VNode {
  const words = useWords();
  const current = screen === "queue" ? screen : ["shift", "pin", "who"].includes(screen) ? "shift" : "work";
  const tab = (name: IconName, label: string, count = 0): VNode => (
    <a href={pathTo(name)} aria-current={name === current ? "page" : undefined}>
      <Icon name={name} />
      <span>
        {label} {count > 0 && <b class="count">{count}</b>}
      </span>
    </a>
  );
  return (
    <nav>
      {tab("work", words.work)}
      {tab("queue", words.queue, status.pending)}
      {tab("shift", words.shift)}
    </nav>
  );
}
