// Who has the phone, and handing it over.

import type { SignedIn, Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useCell } from "../observable.js";
import { useAction, useAgent } from "../hooks.js";
import { install } from "../install.js";
import { Confirm, Problem, Screen } from "../components.js";
import { goHome, pathTo } from "../route.js";
import { useWords } from "../i18n/index.js";

export function Shift({ status, operator }: { status: Status; operator: SignedIn }): VNode {
  const [agent, words, offerInstall] = [useAgent(), useWords(), useCell(install)];
  const { run, error } = useAction();
  const signOut = run.bind(null, async () => {
    await agent.logout();
    goHome();
  });
  const lock = run.bind(null, async () => {
    await agent.lock();
    location.hash = pathTo("who");
  });
  return (
    <Screen title={words.shift}>
      <dl>
        <dt>{operator.name}</dt>
        <dd>{operator.email}</dd>
        <dt>{status.device?.label}</dt>
        <dd>
          {words.plant}: {status.device?.plant}
        </dd>
      </dl>
      <Problem error={error} />
      {status.pending > 0 && <p>{words.staysYours}</p>}
      {/* Without a PIN, only a sign-out keeps the next person from working under this name. */}
      {operator.hasPin && (
        <button class="primary" onClick={lock}>
          {words.handOver}
        </button>
      )}
      <Confirm
        label={operator.hasPin ? words.signOut : words.handOver}
        isPrimary={!operator.hasPin}
        question={words.signOutQuestion}
        onConfirm={signOut}
      />
      {operator.policy.pin !== "off" && (
        <>
          {!operator.hasPin && <p>{words.pinPurpose}</p>}
          <a class="button" href={pathTo("pin")}>
            {operator.hasPin ? words.changePin : words.choosePin}
          </a>
        </>
      )}
      {offerInstall && <button onClick={offerInstall}>{words.install}</button>}
    </Screen>
  );
}
