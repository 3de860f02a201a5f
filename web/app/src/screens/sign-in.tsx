// Signing in, and choosing among the operators who are signed in already.

import { AgentError, type SignedIn, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { useAction, useAgent } from "../hooks.js";
import { Icon } from "../icons.js";
import { explain, Notice, Problem, Screen, Trouble } from "../components.js";
import { goHome, pathTo } from "../route.js";
import { useWords } from "../i18n/index.js";

export const isBackFromSignIn = (): boolean => new URLSearchParams(location.search).has("state");

interface SignInProps {
  status: Status;
  label: string;
  hint?: string;
  isPrimary?: boolean;
}

export function SignInButton({ status, label, hint, isPrimary }: SignInProps): VNode {
  const agent = useAgent();
  const { run, error } = useAction();
  const begin = async (): Promise<void> => {
    // Without a signal the browser would leave the app for an error page.
    if (!status.isOnline) {
      const failure = await agent.sync(AbortSignal.timeout(10_000)).catch((error: unknown) => error);
      if (failure instanceof AgentError && failure.kind === "refused") throw failure;
      if (!(await agent.status()).isOnline) throw new Trouble((words) => words.needsSignal);
    }
    location.assign(await agent.beginLogin({ redirect: location.origin + location.pathname, hint }));
  };
  return (
    <>
      <Problem error={error} />
      <button class={isPrimary ? "primary" : ""} onClick={run.bind(null, begin)}>
        {label}
      </button>
    </>
  );
}

export function FinishSignIn({ onDone }: { onDone: () => void }): VNode {
  const [agent, words] = [useAgent(), useWords()];
  const { run, error } = useAction();
  const [address] = useState(location.href);
  const leave = (): void => {
    goHome();
    onDone();
  };
  const finish = run.bind(null, async () => {
    await agent.finishLogin(address);
    leave();
  });
  useEffect(finish, []);
  const mayRetry = error instanceof AgentError && error.kind === "unreachable";
  return (
    <Screen title={words.signingIn}>
      <Problem error={error} />
      {mayRetry && (
        <button class="primary" onClick={finish}>
          {words.tryAgain}
        </button>
      )}
      {error !== undefined && <button onClick={leave}>{words.back}</button>}
    </Screen>
  );
}

export function WhoIsWorking({ status }: { status: Status }): VNode {
  const [agent, words] = [useAgent(), useWords()];
  const { run, error } = useAction();
  const { reason, operators, device } = status;
  const takeOver = async ({ email, hasPin }: SignedIn): Promise<void> => {
    if (hasPin) {
      location.hash = pathTo("pin", email);
      return;
    }
    await agent.switchOperator(email);
    goHome();
  };
  const isNews = reason && !["signed_out", "enter_pin"].includes(reason.code);
  return (
    <Screen title={operators.length > 0 ? words.whoIsWorking : words.signIn}>
      {isNews && <Notice tone="warning">{explain(words, reason)}</Notice>}
      <Problem error={error} />
      {operators.map((operator) => (
        <button key={operator.id} class="card" onClick={run.bind(null, () => takeOver(operator))}>
          <span>
            <b>{operator.name}</b>
            <small>{operator.email}</small>
          </span>
          <Icon name={operator.hasPin ? "lock" : "next"} />
        </button>
      ))}
      {operators.length === 0 && device && <p>{words.signInAt(device.plant)}</p>}
      <SignInButton
        status={status}
        label={operators.length > 0 ? words.someoneElse : words.signIn}
        isPrimary
      />
      <Unsent status={status} />
    </Screen>
  );
}

/** For the screens that have no tabs. */
export function Unsent({ status: { pending, held } }: { status: Status }): VNode | null {
  const words = useWords();
  if (pending + held === 0) return null;
  return (
    <a class="card" href={pathTo("queue")}>
      <span>
        <b>{words.queue}</b>
        <small>{pending > 0 ? words.unsentKept(pending) : words.allSent}</small>
      </span>
      <Icon name="next" />
    </a>
  );
}
