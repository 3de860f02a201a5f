// What surrounds every screen: the connection's status, notices, and the tabs.

import type { Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useObservable } from "./observable.js";
import { useAgent } from "./hooks.js";
import { Icon, type IconName } from "./icons.js";
import { opensOffline, update } from "./install.js";
import { Notice } from "./components.js";
import { flash, pathTo } from "./route.js";
import { chooseLanguage, useLanguage, useStrings } from "./i18n/index.js";

export function Header({ status }: { status?: Status }): VNode {
  const strings = useStrings();
  const other = useLanguage() === "en" ? "ms" : "en";
  return (
    <header>
      <div class="brand">
        <p>
          <b>Fieldpass</b>
          <span>{status?.operator?.name ?? status?.device?.label}</span>
        </p>
        <button lang={other} onClick={chooseLanguage.bind(null, other)}>
          {strings.otherLanguage}
        </button>
      </div>
      {status && <ConnectionStatus status={status} />}
    </header>
  );
}

function ConnectionStatus({ status }: { status: Status }): VNode {
  const strings = useStrings();
  const { offlineSecondsLeft: left, state } = status;
  // Before an enrolment there is no hub to ask.
  const isOnline = state === "unenrolled" ? navigator.onLine : status.isOnline;
  let tone = "";
  let text = strings.connecting;
  if (isOnline !== undefined) {
    tone = isOnline ? "good" : "warning";
    text = isOnline ? strings.online : strings.offline;
  }
  const isShort = left !== undefined && left < 12 * 3600;
  return (
    <div class={`link ${isShort && !isOnline ? "bad" : tone}`}>
      <b role="status">
        <Icon name={isOnline ? "online" : "offline"} />
        {text}
      </b>
      {left !== undefined && (
        <span>{left > 0 ? strings.offlineFor(strings.duration(left)) : strings.noTimeLeft}</span>
      )}
    </div>
  );
}

export function Notices({ status }: { status: Status }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const message = useObservable(flash);
  const takeUpdate = useObservable(update);
  const isCached = useObservable(opensOffline);
  return (
    <>
      {message && <Notice tone="good">{message(strings)}</Notice>}
      {status.losses.length > 0 && (
        <Notice tone="bad">
          {status.losses.map(({ code, count }) => (
            <p>{strings.losses[code](count)}</p>
          ))}
          <button onClick={() => void agent.dismissLosses()}>{strings.understood}</button>
        </Notice>
      )}
      {!isCached && <Notice tone="warning">{strings.notKept}</Notice>}
      {takeUpdate && (
        <Notice>
          <p>{strings.updateReady}</p>
          <button onClick={takeUpdate}>{strings.update}</button>
        </Notice>
      )}
    </>
  );
}

export function Tabs({ status, screen }: { status: Status; screen: string }): VNode {
  const strings = useStrings();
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
      {tab("work", strings.work)}
      {tab("queue", strings.queue, status.pending)}
      {tab("shift", strings.shift)}
    </nav>
  );
}
