// Starts the agent and the app.

import { Agent } from "@fieldpass/agent";
import { render } from "preact";
import { App } from "./app.js";
import { coalesced } from "./observable.js";
import { AgentContext } from "./hooks.js";
import { ensureKept, followInstallation, opensOffline, uninstall } from "./install.js";
import { Problem, Screen } from "./components.js";
import { loadPolicies } from "./policies.js";
import { restoreLanguage } from "./i18n/index.js";

function start(): void {
  const agent = new Agent({ policies: loadPolicies });
  const noteActivity = coalesced(() => agent.noteActivity().catch(() => undefined));
  for (const type of ["pointerdown", "input"]) addEventListener(type, () => void noteActivity());

  // The app's files are stored at the start, and again after a failure or for an enrolment that follows a wipe.
  let keptFor: string | undefined;
  const keep = coalesced(async () => {
    const { device: { id = "" } = {}, state, reason, isOnline } = await agent.status();
    if (state === "revoked" || reason?.code === "device_wiped") return;
    if (keptFor === id && (opensOffline.value || !isOnline)) return;
    keptFor = id;
    await ensureKept();
  });
  agent.subscribe(({ type }) => {
    // A wipe must not be followed by the end of an installation that began before it.
    if (type === "wiped") void keep().finally(uninstall);
    if (type === "changed") keep().catch(() => undefined);
  });
  followInstallation();
  agent.watch();
  render(
    <AgentContext.Provider value={agent}>
      <App />
    </AgentContext.Provider>,
    document.body,
  );
}

void restoreLanguage().then(() => {
  try {
    start();
  } catch (error) {
    render(
      <main>
        <Screen title="Fieldpass">
          <Problem error={error} />
        </Screen>
      </main>,
      document.body,
    );
  }
});
