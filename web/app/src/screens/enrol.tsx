// Enrolment, from the link that opened the app, from the camera, or from the clipboard.

import { parseLink, type Agent, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { useObservable } from "../observable.js";
import { useAction, useAgent } from "../hooks.js";
import { Icon } from "../icons.js";
import { install, isOutsideInstalledApp } from "../install.js";
import { explain, Notice, ErrorNotice, Screen, AppError } from "../components.js";
import { goHome } from "../route.js";
import { Scanner } from "../scanner.js";
import { useStrings } from "../i18n/index.js";

export const isLink = (hash: string): boolean => /[#&][sk]=/.test(hash);

interface HubAddresses {
  hub: string;
  /** Where it was before it moved. A link that was made then still works. */
  former?: string[];
}

async function ownHub(): Promise<HubAddresses> {
  try {
    return (await (await fetch("hub.json")).json()) as HubAddresses;
  } catch {
    throw new AppError((strings) => strings.needsSignal);
  }
}

/** `text` is a link, or the address in this app that a link has led to. */
async function enrol(agent: Agent, text: string): Promise<void> {
  const { hub, former = [] } = await ownHub();
  const link = text.trim().replace(location.origin + location.pathname, `${hub}/enroll`);
  const linkHub = parseLink(link).hub;
  if (linkHub !== hub && !former.includes(linkHub))
    throw new AppError((strings) => strings.otherHub(linkHub));
  await agent.enroll(link);
  goHome((strings) => strings.enrolled);
}

export function Enrol({ status, hash }: { status: Status; hash: string }): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const offerInstall = useObservable(install);
  const { run, isBusy, error } = useAction();
  const [isScanning, setScanning] = useState(false);
  const [pasted, setPasted] = useState("");
  const redeem = (text: string | Promise<string | undefined>): void => {
    setScanning(false);
    run(async () => enrol(agent, (await text) ?? ""));
  };
  const { reason, state, pending } = status;

  return (
    <Screen title={strings.enrolTitle}>
      {state === "unenrolled" && reason && reason.code !== "unenrolled" && (
        <Notice tone="warning">{explain(strings, reason)}</Notice>
      )}
      {pending > 0 && <p>{strings.unsentKept(pending)}</p>}
      {isOutsideInstalledApp && <Notice tone="warning">{strings.installFirst}</Notice>}
      <ErrorNotice error={error} />
      {isLink(hash) ? (
        <>
          <p>{strings.linkOpened}</p>
          <button class="primary" disabled={isBusy} onClick={redeem.bind(null, location.href)}>
            {strings.enrolThis}
          </button>
          {isOutsideInstalledApp && (
            <button onClick={run.bind(null, () => navigator.clipboard.writeText(location.href))}>
              {strings.copyLink}
            </button>
          )}
          <button onClick={goHome.bind(null, undefined)}>
            {state === "unenrolled" ? strings.otherLink : strings.back}
          </button>
        </>
      ) : (
        <>
          <p>{strings.askForLink}</p>
          {isScanning && <Scanner onEnd={redeem} />}
          <button
            class={isScanning ? "" : "primary"}
            disabled={isBusy}
            onClick={setScanning.bind(null, !isScanning)}
          >
            {!isScanning && <Icon name="scan" />}
            {isScanning ? strings.cancel : strings.scan}
          </button>
          <form
            onSubmit={(event) => {
              event.preventDefault();
              redeem(pasted);
            }}
          >
            <div class="field">
              <label for="link">{strings.pasteLink}</label>
              <input
                id="link"
                inputMode="url"
                autocomplete="off"
                autocapitalize="off"
                value={pasted}
                onInput={({ currentTarget }) => {
                  setPasted(currentTarget.value);
                }}
              />
            </div>
            <button disabled={isBusy}>{strings.enrolThis}</button>
          </form>
        </>
      )}
      {offerInstall && <button onClick={offerInstall}>{strings.install}</button>}
    </Screen>
  );
}
