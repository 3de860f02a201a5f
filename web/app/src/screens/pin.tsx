// The screens for entering a PIN and for choosing one.

import { WrongPin, type SignedIn, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { useAction, useAgent } from "../hooks.js";
import { ErrorNotice, Screen, AppError } from "../components.js";
import { goHome, parseRoute, pathTo } from "../route.js";
import { useStrings } from "../i18n/index.js";
import { SignInButton, Unsent, WhoIsWorking } from "./sign-in.js";

interface PinInputProps {
  id: string;
  label: string;
  value: string;
  onInput: (value: string) => void;
}

/** Not a password field, which a shared phone's browser would offer to remember. The style hides the digits. */
function PinInput({ id, label, value, onInput }: PinInputProps): VNode {
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <input
        id={id}
        class="pin"
        inputMode="numeric"
        autocomplete="off"
        maxLength={64}
        value={value}
        onInput={({ currentTarget }) => {
          onInput(currentTarget.value);
        }}
      />
    </div>
  );
}

export function EnterPin({ status, email }: { status: Status; email: string }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const { run, isBusy, error } = useAction();
  const [pin, setPin] = useState("");
  const operator = status.operators.find((each) => each.email === email);
  const unlock = async (): Promise<void> => {
    setPin("");
    if (!pin) throw new AppError(({ enterPin }) => enterPin);
    await agent.switchOperator(email, pin);
    // After an idle lock the operator goes back to what they were doing.
    if (["pin", "shift"].includes(parseRoute(location.hash).screen)) goHome();
  };
  if (!operator) {
    return (
      <>
        {error instanceof WrongPin && <ErrorNotice error={error} />}
        <WhoIsWorking status={status} />
      </>
    );
  }
  return (
    <Screen title={operator.name}>
      <ErrorNotice error={error} />
      <form
        onSubmit={(event) => {
          event.preventDefault();
          run(unlock);
        }}
      >
        <PinInput id="pin" label={strings.enterPin} value={pin} onInput={setPin} />
        <button class="primary" disabled={isBusy}>
          {strings.unlock}
        </button>
      </form>
      <a class="button" href={pathTo("who")}>
        {strings.notMe}
      </a>
      <SignInButton status={status} label={strings.forgotPin} hint={email} />
      <Unsent status={status} />
    </Screen>
  );
}

export function ChoosePin({ operator }: { operator: SignedIn }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const { run, isBusy, error } = useAction();
  const [pin, setPin] = useState("");
  const [again, setAgain] = useState("");
  const least = Math.max(operator.policy.pin_min_length, 1);
  const save = async (): Promise<void> => {
    if (!/^\d+$/.test(pin) || pin.length < least) throw new AppError(({ pinRule }) => pinRule(least));
    if (pin !== again) throw new AppError(({ pinsDiffer }) => pinsDiffer);
    await agent.setPin(pin);
    goHome(({ pinSaved }) => pinSaved);
  };
  return (
    <Screen title={strings.choosePin}>
      <p>
        {strings.pinPurpose} {strings.pinRule(least)}
      </p>
      <ErrorNotice error={error} />
      <form
        onSubmit={(event) => {
          event.preventDefault();
          run(save);
        }}
      >
        <PinInput id="pin" label={strings.newPin} value={pin} onInput={setPin} />
        <PinInput id="again" label={strings.repeatPin} value={again} onInput={setAgain} />
        <button class="primary" disabled={isBusy}>
          {strings.savePin}
        </button>
      </form>
    </Screen>
  );
}
