// The first screen of a shift: word from reviewers, the forms, the work orders and the latest captures.

import type { Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useObservable } from "../observable.js";
import { ReviewNotices } from "../captures/notices.js";
import { CaptureRow } from "../captures/row.js";
import { draftName, readCatalogue } from "../forms/documents.js";
import { answerTo, isStanding, RECENT } from "../forms/recorded.js";
import { useAgent, useCaptureQuery, useQuery } from "../hooks.js";
import { Icon } from "../icons.js";
import { install } from "../install.js";
import { Notice, ErrorNotice, Screen, StateChip } from "../components.js";
import { pathTo } from "../route.js";
import { useText, useStrings } from "../i18n/index.js";

export function Work({ status, author }: { status: Status; author: string }): VNode {
  const strings = useStrings();
  const text = useText();
  const { value: catalogue, error } = useQuery("documents", readCatalogue);
  const { value: drafts = [] } = useQuery(undefined, (agent) => agent.drafts());
  const { value: recent = [] } = useCaptureQuery((agent) => agent.recentCaptures(RECENT));
  const { forms = [], orders = [], faults = [] } = catalogue ?? {};
  const latest = recent.filter(isStanding).slice(0, 3);
  const draftChip = (source: "form" | "order", key: string): VNode | false =>
    drafts.includes(draftName(source, key)) && <b class="chip">{strings.draft}</b>;

  return (
    <Screen title={strings.work}>
      <ErrorNotice error={error} />
      {catalogue && <ReviewNotices forms={forms} author={author} />}
      {catalogue && forms.length === 0 && <p>{strings.noForms}</p>}
      <div class="tiles">
        {forms.map((form) => (
          <a key={form.key} class="button primary" href={pathTo("form", form.key)}>
            <Icon name="add" />
            {text(form.title)}
            {draftChip("form", form.key)}
          </a>
        ))}
      </div>
      {!status.isStoragePersistent && <StorageWarning />}
      <h2>{strings.workOrders}</h2>
      {catalogue && orders.length === 0 && <p>{strings.noOrders}</p>}
      {orders.map((order) => {
        const answer = answerTo(order.key, recent);
        return (
          <a key={order.key} class="card" href={pathTo("order", order.key)}>
            <span>
              <b>{text(order.title)}</b>
              <small>{[order.key, text(order.place)].filter(Boolean).join(" · ")}</small>
              <span class="chips">
                {order.urgent && !answer && <b class="chip urgent">{strings.urgent}</b>}
                {draftChip("order", order.key)}
                {answer && <StateChip state={answer.state} />}
                {answer?.review?.needsAction && <b class="chip bad">{strings.reviews.returned}</b>}
              </span>
            </span>
            <Icon name="next" />
          </a>
        );
      })}
      {catalogue && latest.length > 0 && (
        <>
          <h2>{strings.latestCaptures}</h2>
          <ul>
            {latest.map((capture) => (
              <CaptureRow key={capture.id} entry={capture} own={capture} />
            ))}
          </ul>
        </>
      )}
      {faults.map(({ name, cause }) => (
        <Notice key={name} tone="warning">
          <p>{strings.cannotShow(name)}</p>
          <small lang="en">{cause}</small>
        </Notice>
      ))}
    </Screen>
  );
}

function StorageWarning(): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const offerInstall = useObservable(install);
  return (
    <details class="notice warning">
      <summary>
        <Icon name="alert" />
        {strings.storageAtRisk}
      </summary>
      <p>{strings.storageAdvice}</p>
      {offerInstall && <button onClick={offerInstall}>{strings.install}</button>}
      <button onClick={() => void agent.requestPersistence()}>{strings.askAgain}</button>
    </details>
  );
}
