// The screen that lists captures as queued, delivered or held.

import type { Entry, Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { readTag } from "../forms/documents.js";
import { useAction, useAgent, useQuery } from "../hooks.js";
import { Back, ErrorNotice, Screen, StateChip } from "../components.js";
import { pathTo } from "../route.js";
import { useLanguage, useText, useStrings } from "../i18n/index.js";

const PAGE = 50;

export function SyncButton(): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const { run, isBusy, error } = useAction();
  return (
    <>
      <ErrorNotice error={error} />
      <button class="primary" disabled={isBusy} onClick={run.bind(null, () => agent.sync())}>
        {isBusy ? strings.syncing : strings.syncNow}
      </button>
    </>
  );
}

function useDateFormat(): (date: Date) => string {
  const locale = useLanguage() === "ms" ? "ms-MY" : "en-GB";
  return (date) =>
    date.toLocaleString(locale, {
      day: "numeric",
      month: "short",
      hour: "2-digit",
      minute: "2-digit",
      hourCycle: "h23",
    });
}

export function Queue({ status, mayWork }: { status: Status; mayWork: boolean }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const formatDate = useDateFormat();
  const [limit, setLimit] = useState(PAGE);
  const [upload, setUpload] = useState<number>();
  useEffect(
    () =>
      agent.subscribe((event) => {
        if (event.type === "uploading")
          setUpload(event.sent < event.total ? event.sent / event.total : undefined);
      }),
    [agent],
  );
  const { pending, lastSync } = status;
  return (
    <>
      {!mayWork && <Back href={pathTo("work")} />}
      <Screen title={strings.queue}>
        <p>
          <b>{pending > 0 ? strings.unsentKept(pending) : strings.allSent}</b>
          {lastSync && <small>{strings.lastContact(formatDate(lastSync))}</small>}
        </p>
        {pending > 0 && upload !== undefined && (
          <progress value={upload} aria-label={strings.states.incomplete} />
        )}
        {/* An earlier failure is no longer true once the hub has answered. */}
        <SyncButton key={status.isOnline === true} />
        <Entries key={limit} limit={limit} onMore={setLimit.bind(null, limit + PAGE)} />
      </Screen>
    </>
  );
}

function Entries({ limit, onMore }: { limit: number; onMore: () => void }): VNode {
  const strings = useStrings();
  const { value: entries = [], error } = useQuery("changed", (agent) => agent.captures(limit + 1));
  return (
    <>
      <ErrorNotice error={error} />
      <ul>
        {entries.slice(0, limit).map((entry) => (
          <EntryRow key={entry.id} entry={entry} />
        ))}
      </ul>
      {entries.length > limit && <button onClick={onMore}>{strings.showMore}</button>}
    </>
  );
}

function EntryRow({ entry }: { entry: Entry }): VNode {
  const strings = useStrings();
  const text = useText();
  const formatDate = useDateFormat();
  const { kind, state, reason = "", capturedAt, operator, tag } = entry;
  const { title, order } = readTag(tag);
  return (
    <li>
      <span>
        <b>{text(title) || (kind ?? strings.earlierCapture)}</b>
        <StateChip state={state} />
      </span>
      <small>
        {[order, capturedAt && formatDate(capturedAt), operator?.name].filter(Boolean).join(" · ")}
      </small>
      {state === "held" && <p>{[strings.holds[reason], strings.heldOutlook].join(" ")}</p>}
    </li>
  );
}
