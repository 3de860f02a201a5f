// The screens for the states in which nobody can work. Each offers a way to recover.

import type { Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useAction, useAgent } from "../hooks.js";
import { Confirm, explain, Notice, ErrorNotice, Screen } from "../components.js";
import { pathTo } from "../route.js";
import { useStrings } from "../i18n/index.js";
import { SyncButton } from "./queue.js";
import { SignInButton, Unsent } from "./sign-in.js";

function ReasonNotice({ status: { reason } }: { status: Status }): VNode {
  const strings = useStrings();
  return <Notice tone="bad">{reason && explain(strings, reason)}</Notice>;
}

export function Expired({ status }: { status: Status }): VNode {
  const strings = useStrings();
  const needsOnlySync = status.reason?.code === "lease_over";
  return (
    <Screen title={needsOnlySync ? strings.connectTitle : strings.signInAgain}>
      <ReasonNotice status={status} />
      {needsOnlySync && <SyncButton />}
      <SignInButton
        status={status}
        label={strings.signInAgain}
        hint={status.operator?.email}
        isPrimary={!needsOnlySync}
      />
      <a class="button" href={pathTo("who")}>
        {strings.notMe}
      </a>
      <Unsent status={status} />
    </Screen>
  );
}

export function Revoked({ status }: { status: Status }): VNode {
  const strings = useStrings();
  return (
    <Screen title={strings.revokedTitle}>
      <ReasonNotice status={status} />
      {status.pending > 0 && <p>{strings.unsentKept(status.pending)}</p>}
      <SyncButton />
    </Screen>
  );
}

export function KeysLocked({ status }: { status: Status }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const { run, error } = useAction();
  return (
    <Screen title={strings.keysLockedTitle}>
      <ReasonNotice status={status} />
      <ErrorNotice error={error} />
      <button class="primary" onClick={location.reload.bind(location)}>
        {strings.tryAgain}
      </button>
      <Confirm
        label={strings.startOver}
        question={strings.startOverQuestion}
        onConfirm={run.bind(null, () => agent.abandonKeys())}
      />
    </Screen>
  );
}
