// The screen that shows who has the phone, and hands it over.

import type { SignedIn, Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useObservable } from "../observable.js";
import { useAction, useAgent } from "../hooks.js";
import { install } from "../install.js";
import { Confirm, ErrorNotice, Screen } from "../components.js";
import { goHome, pathTo } from "../route.js";
import { useStrings } from "../i18n/index.js";

export function Shift({ status, operator }: { status: Status; operator: SignedIn }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const offerInstall = useObservable(install);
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
    <Screen title={strings.shift}>
      <dl>
        <dt>{operator.name}</dt>
        <dd>{operator.email}</dd>
        <dt>{status.device?.label}</dt>
        <dd>
          {strings.plant}: {status.device?.plant}
        </dd>
      </dl>
      <ErrorNotice error={error} />
      {status.pending > 0 && <p>{strings.staysYours}</p>}
      {/* Without a PIN, only a sign-out keeps the next person from working under this name. */}
      {operator.hasPin && (
        <button class="primary" onClick={lock}>
          {strings.handOver}
        </button>
      )}
      <Confirm
        label={operator.hasPin ? strings.signOut : strings.handOver}
        isPrimary={!operator.hasPin}
        question={strings.signOutQuestion}
        onConfirm={signOut}
      />
      {operator.policy.pin !== "off" && (
        <>
          {!operator.hasPin && <p>{strings.pinPurpose}</p>}
          <a class="button" href={pathTo("pin")}>
            {operator.hasPin ? strings.changePin : strings.choosePin}
          </a>
        </>
      )}
      {offerInstall && <button onClick={offerInstall}>{strings.install}</button>}
    </Screen>
  );
}
