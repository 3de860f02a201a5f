// The screen that lists captures as queued, delivered or held.

import { AgentError, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { CaptureRow } from "../captures/row.js";
import { useAction, useAgent, useCaptureQuery } from "../hooks.js";
import { Back, ErrorNotice, Screen } from "../components.js";
import { pathTo } from "../route.js";
import { useDateFormat, useStrings } from "../i18n/index.js";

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
  const { value, error } = useCaptureQuery(async (agent) => ({
    entries: await agent.captures(limit + 1),
    // The queue is shown while nobody is at work too. Then no capture can be opened.
    own: await agent.recentCaptures(limit).catch((error: unknown) => {
      if (error instanceof AgentError && error.kind === "not_allowed") return [];
      throw error;
    }),
  }));
  const { entries = [], own = [] } = value ?? {};
  return (
    <>
      <ErrorNotice error={error} />
      <ul>
        {entries.slice(0, limit).map((entry) => (
          <CaptureRow key={entry.id} entry={entry} own={own.find(({ id }) => id === entry.id)} />
        ))}
      </ul>
      {entries.length > limit && <button onClick={onMore}>{strings.showMore}</button>}
    </>
  );
}
