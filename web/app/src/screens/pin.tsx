// Giving and choosing a PIN.

import { WrongPin, type SignedIn, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { useAction, useAgent } from "../hooks.js";
import { Problem, Screen, Trouble } from "../components.js";
import { goHome, parseRoute, pathTo } from "../route.js";
import { useWords } from "../i18n/index.js";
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
  const [agent, words] = [useAgent(), useWords()];
  const { run, isBusy, error } = useAction();
  const [pin, setPin] = useState("");
  const operator = status.operators.find((each) => each.email === email);
  const unlock = async (): Promise<void> => {
    setPin("");
    if (!pin) throw new Trouble(({ enterPin }) => enterPin);
    await agent.switchOperator(email, pin);
    // After an idle lock the operator goes back to what they were doing.
    if (["pin", "shift"].includes(parseRoute(location.hash)[0])) goHome();
  };
  if (!operator) {
    return (
      <>
        {error instanceof WrongPin && <Problem error={error} />}
        <WhoIsWorking status={status} />
      </>
    );
  }
  return (
    <Screen title={operator.name}>
      <Problem error={error} />
      <form
        onSubmit={(event) => {
          event.preventDefault();
          run(unlock);
        }}
      >
        <PinInput id="pin" label={words.enterPin} value={pin} onInput={setPin} />
        <button class="primary" disabled={isBusy}>
          {words.unlock}
        </button>
      </form>
      <a class="button" href={pathTo("who")}>
        {words.notMe}
      </a>
      <SignInButton status={status} label={words.forgotPin} hint={email} />
      <Unsent status={status} />
    </Screen>
  );
}

export function ChoosePin({ operator }: { operator: SignedIn }): VNode {
  const [agent, words] = [useAgent(), useWords()];
  const { run, isBusy, error } = useAction();
  const [[pin, setPin], [again, setAgain]] = [useState(""), useState("")];
  const least = Math.max(operator.policy.pin_min_length, 1);
  const save = async (): Promise<void> => {
    if (!/^\d+$/.test(pin) || pin.length < least) throw new Trouble(({ pinRule }) => pinRule(least));
    if (pin !== again) throw new Trouble(({ pinsDiffer }) => pinsDiffer);
    await agent.setPin(pin);
    goHome(({ pinSaved }) => pinSaved);
  };
  return (
    <Screen title={words.choosePin}>
      <p>
        {words.pinPurpose} {words.pinRule(least)}
      </p>
      <Problem error={error} />
      <form
        onSubmit={(event) => {
          event.preventDefault();
          run(save);
        }}
      >
        <PinInput id="pin" label={words.newPin} value={pin} onInput={setPin} />
        <PinInput id="again" label={words.repeatPin} value={again} onInput={setAgain} />
        <button class="primary" disabled={isBusy}>
          {words.savePin}
        </button>
      </form>
    </Screen>
  );
}
