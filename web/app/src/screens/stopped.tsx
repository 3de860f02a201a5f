// The states in which nobody can work, and the way out of each.

import type { Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useAction, useAgent } from "../hooks.js";
import { Confirm, explain, Notice, Problem, Screen } from "../components.js";
import { pathTo } from "../route.js";
import { useWords } from "../i18n/index.js";
import { SyncButton } from "./queue.js";
import { SignInButton, Unsent } from "./sign-in.js";

function Why({ status: { reason } }: { status: Status }): VNode {
  const words = useWords();
  return <Notice tone="bad">{reason && explain(words, reason)}</Notice>;
}

export function Expired({ status }: { status: Status }): VNode {
  const words = useWords();
  const needsOnlySync = status.reason?.code === "lease_over";
  return (
    <Screen title={needsOnlySync ? words.connectTitle : words.signInAgain}>
      <Why status={status} />
      {needsOnlySync && <SyncButton />}
      <SignInButton
        status={status}
        label={words.signInAgain}
        hint={status.operator?.email}
        isPrimary={!needsOnlySync}
      />
      <a class="button" href={pathTo("who")}>
        {words.notMe}
      </a>
      <Unsent status={status} />
    </Screen>
  );
}

export function Revoked({ status }: { status: Status }): VNode {
  const words = useWords();
  return (
    <Screen title={words.revokedTitle}>
      <Why status={status} />
      {status.pending > 0 && <p>{words.unsentKept(status.pending)}</p>}
      <SyncButton />
    </Screen>
  );
}

export function KeysLocked({ status }: { status: Status }): VNode {
  const [agent, words] = [useAgent(), useWords()];
  const { run, error } = useAction();
  return (
    <Screen title={words.keysLockedTitle}>
      <Why status={status} />
      <Problem error={error} />
      <button class="primary" onClick={location.reload.bind(location)}>
        {words.tryAgain}
      </button>
      <Confirm
        label={words.startOver}
        question={words.startOverQuestion}
        onConfirm={run.bind(null, () => agent.abandonKeys())}
      />
    </Screen>
  );
}
