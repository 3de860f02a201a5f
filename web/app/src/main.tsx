// Starts the agent and the app.

import { Agent } from "@fieldpass/agent";
import { render } from "preact";
import { App } from "./app.js";
import { coalesced } from "./coalesce.js";
import { AgentContext } from "./hooks.js";
import { ensureCached, followInstallation, opensOffline, uninstall } from "./install.js";
import { ErrorNotice, Screen } from "./components.js";
import { loadPolicies } from "./policies.js";
import { restoreLanguage } from "./i18n/index.js";

function start(): void {
  const agent = new Agent({ policies: loadPolicies });
  const noteActivity = coalesced(() => agent.noteActivity().catch(() => undefined));
  for (const type of ["pointerdown", "input"]) addEventListener(type, () => void noteActivity());

  // The app's files are stored at the start, and again after a failure or for an enrolment that follows a wipe.
  let cachedFor: string | undefined;
  const cacheFiles = coalesced(async () => {
    const { device: { id = "" } = {}, state, reason, isOnline } = await agent.status();
    if (state === "revoked" || reason?.code === "device_wiped") return;
    if (cachedFor === id && (opensOffline.value || !isOnline)) return;
    cachedFor = id;
    await ensureCached();
  });
  agent.subscribe(({ type }) => {
    // Wait for any installation that is under way, or it could bring the files back after the wipe.
    if (type === "wiped") void cacheFiles().finally(uninstall);
    if (type === "changed") cacheFiles().catch(() => undefined);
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
          <ErrorNotice error={error} />
        </Screen>
      </main>,
      document.body,
    );
  }
});
