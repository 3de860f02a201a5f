// Enrolment, from the link that opened the app, from the camera, or from the clipboard.

import { parseLink, type Agent, type Status } from "@fieldpass/agent";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { useCell } from "../observable.js";
import { useAction, useAgent } from "../hooks.js";
import { Icon } from "../icons.js";
import { install, isOutsideInstalledApp } from "../install.js";
import { explain, Notice, Problem, Screen, Trouble } from "../components.js";
import { goHome } from "../route.js";
import { Scanner } from "../scanner.js";
import { useWords } from "../i18n/index.js";

export const isLink = (hash: string): boolean => /[#&][sk]=/.test(hash);

async function ownHub(): Promise<string> {
  try {
    return ((await (await fetch("hub.json")).json()) as { hub: string }).hub;
  } catch {
    throw new Trouble((words) => words.needsSignal);
  }
}

/** `text` is a link, or the address in this app that a link has led to. */
async function enrol(agent: Agent, text: string): Promise<void> {
  const hub = await ownHub();
  const link = text.trim().replace(location.origin + location.pathname, `${hub}/enroll`);
  const linkHub = parseLink(link).hub;
  if (linkHub !== hub) throw new Trouble((words) => words.otherHub(linkHub));
  await agent.enroll(link);
  goHome((words) => words.enrolled);
}

export function Enrol({ status, hash }: { status: Status; hash: string }): VNode {
  const [agent, words, offerInstall] = [useAgent(), useWords(), useCell(install)];
  const { run, isBusy, error } = useAction();
  const [isScanning, setScanning] = useState(false);
  const [pasted, setPasted] = useState("");
  const spend = (text: string | Promise<string | undefined>): void => {
    setScanning(false);
    run(async () => enrol(agent, (await text) ?? ""));
  };
  const { reason, state, pending } = status;

  return (
    <Screen title={words.enrolTitle}>
      {state === "unenrolled" && reason && reason.code !== "unenrolled" && (
        <Notice tone="warning">{explain(words, reason)}</Notice>
      )}
      {pending > 0 && <p>{words.unsentKept(pending)}</p>}
      {isOutsideInstalledApp && <Notice tone="warning">{words.installFirst}</Notice>}
      <Problem error={error} />
      {isLink(hash) ? (
        <>
          <p>{words.linkOpened}</p>
          <button class="primary" disabled={isBusy} onClick={spend.bind(null, location.href)}>
            {words.enrolThis}
          </button>
          {isOutsideInstalledApp && (
            <button onClick={run.bind(null, () => navigator.clipboard.writeText(location.href))}>
              {words.copyLink}
            </button>
          )}
          <button onClick={goHome.bind(null, undefined)}>
            {state === "unenrolled" ? words.otherLink : words.back}
          </button>
        </>
      ) : (
        <>
          <p>{words.askForLink}</p>
          {isScanning && <Scanner onEnd={spend} />}
          <button
            class={isScanning ? "" : "primary"}
            disabled={isBusy}
            onClick={setScanning.bind(null, !isScanning)}
          >
            {!isScanning && <Icon name="scan" />}
            {isScanning ? words.cancel : words.scan}
          </button>
          <form
            onSubmit={(event) => {
              event.preventDefault();
              spend(pasted);
            }}
          >
            <div class="field">
              <label for="link">{words.pasteLink}</label>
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
            <button disabled={isBusy}>{words.enrolThis}</button>
          </form>
        </>
      )}
      {offerInstall && <button onClick={offerInstall}>{words.install}</button>}
    </Screen>
  );
}
