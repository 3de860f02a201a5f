// The first screen of a shift: the forms, and the work orders.

import type { Entry, Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useObservable } from "../observable.js";
import { draftName, readCatalogue, readTag, type Order } from "../forms/documents.js";
import { useAgent, useQuery } from "../hooks.js";
import { Icon } from "../icons.js";
import { install } from "../install.js";
import { Notice, ErrorNotice, Screen, StateChip } from "../components.js";
import { pathTo } from "../route.js";
import { useText, useStrings } from "../i18n/index.js";

export function Work({ status }: { status: Status }): VNode {
  const strings = useStrings();
  const text = useText();
  const { value: catalogue, error } = useQuery("documents", readCatalogue);
  const { value: drafts = [] } = useQuery(undefined, (agent) => agent.drafts());
  const { value: entries = [] } = useQuery("changed", (agent) => agent.captures(200));
  const { forms = [], orders = [], faults = [] } = catalogue ?? {};
  const answerTo = (order: Order): Entry | undefined =>
    entries.find(({ tag }) => readTag(tag).order === order.key);
  const draftChip = (source: "form" | "order", key: string): VNode | false =>
    drafts.includes(draftName(source, key)) && <b class="chip">{strings.draft}</b>;

  return (
    <Screen title={strings.work}>
      <ErrorNotice error={error} />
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
        const answer = answerTo(order);
        return (
          <a key={order.key} class="card" href={pathTo("order", order.key)}>
            <span>
              <b>{text(order.title)}</b>
              <small>{[order.key, text(order.place)].filter(Boolean).join(" · ")}</small>
              <span class="chips">
                {order.urgent && !answer && <b class="chip urgent">{strings.urgent}</b>}
                {draftChip("order", order.key)}
                {answer && <StateChip state={answer.state} />}
              </span>
            </span>
            <Icon name="next" />
          </a>
        );
      })}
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
