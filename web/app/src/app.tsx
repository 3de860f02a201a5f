// Chooses the screen from the agent's state, and then from the address.

import type { Status } from "@fieldpass/agent";
import { Fragment, type VNode } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { useObservable } from "./observable.js";
import { Header, Notices, Tabs } from "./layout.js";
import { useQuery } from "./hooks.js";
import { ErrorNotice } from "./components.js";
import { flash, goHome, parseRoute, route } from "./route.js";
import { CaptureScreen } from "./screens/capture.js";
import { CorrectScreen } from "./screens/correct.js";
import { Enrol, isLink } from "./screens/enrol.js";
import { FormScreen } from "./screens/form.js";
import { ChoosePin, EnterPin } from "./screens/pin.js";
import { Queue } from "./screens/queue.js";
import { Shift } from "./screens/shift.js";
import { FinishSignIn, isBackFromSignIn, WhoIsWorking } from "./screens/sign-in.js";
import { Expired, KeysLocked, Revoked } from "./screens/stopped.js";
import { Work } from "./screens/work.js";

/** These have a Back link instead of the tabs. */
const INNER_SCREENS = ["form", "order", "capture", "correct", "withdraw"];

const mayWork = ({ state }: Status): boolean => state === "active" || state === "grace";

export function App(): VNode {
  const { value: status, error } = useQuery("changed", (agent) => agent.status());
  const hash = useObservable(route);
  const [isSigningIn, setSigningIn] = useState(isBackFromSignIn);

  // When the operator changes, go home. The next one should not start on the last one's screen.
  // It is done before the screen is painted, so that nothing moves under a finger.
  const lastAtWork = useRef<string | undefined>(undefined);
  const atWork = status && mayWork(status) ? status.operator?.id : undefined;
  useLayoutEffect(() => {
    if (atWork && (lastAtWork.current ?? atWork) !== atWork) goHome();
    // A "Saved" message must not stay on screen after a wipe or a loss.
    if (!atWork && lastAtWork.current) flash.set(undefined);
    lastAtWork.current = atWork ?? lastAtWork.current;
  }, [atWork]);

  const { screen } = parseRoute(hash);
  return (
    <>
      <Header status={status} />
      <main>
        <ErrorNotice error={error} />
        {status && <Notices status={status} />}
        {isSigningIn && <FinishSignIn onDone={setSigningIn.bind(null, false)} />}
        {status && !isSigningIn && <Fragment key={status.operator?.id}>{choose(status, hash)}</Fragment>}
      </main>
      {status && atWork && !isSigningIn && !INNER_SCREENS.includes(screen) && (
        <Tabs status={status} screen={screen} />
      )}
    </>
  );
}

function choose(status: Status, hash: string): VNode {
  const { state, reason, operator } = status;
  const { screen, key } = parseRoute(hash);
  if (state === "unenrolled" || isLink(hash)) return <Enrol status={status} hash={hash} />;
  if (state === "revoked") return <Revoked status={status} />;
  if (reason?.code === "keys_locked") return <KeysLocked status={status} />;
  if (screen === "queue") return <Queue status={status} mayWork={mayWork(status)} />;
  if (screen === "pin" && key) return <EnterPin key={key} status={status} email={key} />;
  if (!operator || screen === "who" || reason?.code === "sign_in_for_pin")
    return <WhoIsWorking status={status} />;
  if (state === "expired") return <Expired status={status} />;
  if (reason?.code === "enter_pin") return <EnterPin status={status} email={operator.email} />;
  if (state === "locked" || screen === "pin") return <ChoosePin operator={operator} />;
  if (screen === "shift") return <Shift status={status} operator={operator} />;
  if (screen === "form" || screen === "order")
    return <FormScreen key={hash} source={screen} name={key} author={operator.id} />;
  if (screen === "capture") return <CaptureScreen key={hash} id={key} />;
  if (screen === "correct" || screen === "withdraw")
    return <CorrectScreen key={hash} id={key} withdraws={screen === "withdraw"} author={operator.id} />;
  return <Work status={status} author={operator.id} />;
}
