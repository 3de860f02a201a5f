// What is queued, delivered or held.

import type { Entry, Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { readTag } from "../forms/documents.js";
import { useAction, useAgent, useQuery } from "../hooks.js";
import { Back, Problem, Screen, StateChip } from "../components.js";
import { pathTo } from "../route.js";
import { useLanguage, useText, useWords } from "../i18n/index.js";

const PAGE = 50;

export function SyncButton(): VNode {
  const [agent, words] = [useAgent(), useWords()];
  const { run, isBusy, error } = useAction();
  return (
    <>
      <Problem error={error} />
      <button class="primary" disabled={isBusy} onClick={run.bind(null, () => agent.sync())}>
        {isBusy ? words.syncing : words.syncNow}
      </button>
    </>
  );
}

function useMoment(): (date: Date) => string {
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
  const [agent, words, moment] = [useAgent(), useWords(), useMoment()];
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
      <Screen title={words.queue}>
        <p>
          <b>{pending > 0 ? words.unsentKept(pending) : words.allSent}</b>
          {lastSync && <small>{words.lastContact(moment(lastSync))}</small>}
        </p>
        {pending > 0 && upload !== undefined && (
          <progress value={upload} aria-label={words.states.incomplete} />
        )}
        {/* An earlier failure is no longer true once the hub has answered. */}
        <SyncButton key={status.isOnline === true} />
        <Entries key={limit} limit={limit} onMore={setLimit.bind(null, limit + PAGE)} />
      </Screen>
    </>
  );
}

function Entries({ limit, onMore }: { limit: number; onMore: () => void }): VNode {
  const words = useWords();
  const { value: entries = [], error } = useQuery("changed", (agent) => agent.captures(limit + 1));
  return (
    <>
      <Problem error={error} />
      <ul>
        {entries.slice(0, limit).map((entry) => (
          <Line key={entry.id} entry={entry} />
        ))}
      </ul>
      {entries.length > limit && <button onClick={onMore}>{words.showMore}</button>}
    </>
  );
}

function Line({ entry }: { entry: Entry }): VNode {
  const [words, text, moment] = [useWords(), useText(), useMoment()];
  const { kind, state, reason = "", capturedAt, operator, tag } = entry;
  const { title, order } = readTag(tag);
  return (
    <li>
      <span>
        <b>{text(title) || (kind ?? words.earlierCapture)}</b>
        <StateChip state={state} />
      </span>
      <small>{[order, capturedAt && moment(capturedAt), operator?.name].filter(Boolean).join(" · ")}</small>
      {state === "held" && <p>{[words.holds[reason], words.heldOutlook].join(" ")}</p>}
    </li>
  );
}
