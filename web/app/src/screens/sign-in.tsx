// Signing in, and choosing among the operators who are signed in already.

import { AgentError, type SignedIn, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { useAction, useAgent } from "../hooks.js";
import { Icon } from "../icons.js";
import { explain, Notice, ErrorNotice, Screen, AppError } from "../components.js";
import { goHome, pathTo } from "../route.js";
import { useStrings } from "../i18n/index.js";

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
      if (!(await agent.status()).isOnline) throw new AppError((strings) => strings.needsSignal);
    }
    location.assign(await agent.beginLogin({ redirect: location.origin + location.pathname, hint }));
  };
  return (
    <>
      <ErrorNotice error={error} />
      <button class={isPrimary ? "primary" : ""} onClick={run.bind(null, begin)}>
        {label}
      </button>
    </>
  );
}

export function FinishSignIn({ onDone }: { onDone: () => void }): VNode {
  const agent = useAgent();
  const strings = useStrings();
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
    <Screen title={strings.signingIn}>
      <ErrorNotice error={error} />
      {mayRetry && (
        <button class="primary" onClick={finish}>
          {strings.tryAgain}
        </button>
      )}
      {error !== undefined && <button onClick={leave}>{strings.back}</button>}
    </Screen>
  );
}

export function WhoIsWorking({ status }: { status: Status }): VNode {
  const agent = useAgent();
  const strings = useStrings();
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
    <Screen title={operators.length > 0 ? strings.whoIsWorking : strings.signIn}>
      {isNews && <Notice tone="warning">{explain(strings, reason)}</Notice>}
      <ErrorNotice error={error} />
      {operators.map((operator) => (
        <button key={operator.id} class="card" onClick={run.bind(null, () => takeOver(operator))}>
          <span>
            <b>{operator.name}</b>
            <small>{operator.email}</small>
          </span>
          <Icon name={operator.hasPin ? "lock" : "next"} />
        </button>
      ))}
      {operators.length === 0 && device && <p>{strings.signInAt(device.plant)}</p>}
      <SignInButton
        status={status}
        label={operators.length > 0 ? strings.someoneElse : strings.signIn}
        isPrimary
      />
      <Unsent status={status} />
    </Screen>
  );
}

/** For the screens that have no tabs. */
export function Unsent({ status: { pending, held } }: { status: Status }): VNode | null {
  const strings = useStrings();
  if (pending + held === 0) return null;
  return (
    <a class="card" href={pathTo("queue")}>
      <span>
        <b>{strings.queue}</b>
        <small>{pending > 0 ? strings.unsentKept(pending) : strings.allSent}</small>
      </span>
      <Icon name="next" />
    </a>
  );
}
