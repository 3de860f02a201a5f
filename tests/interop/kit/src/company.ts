// A real hub with both providers, and its Owner signed in.

import { Admin } from "./admin.js";
import { Hub } from "./hub.js";
import type { Scope } from "./scope.js";
import { Upstream } from "./upstream.js";

export interface Company {
  hub: Hub;
  admin: Admin;
  entra: Upstream;
  google: Upstream;
}

/** `googleSettings` are added to that provider's section of the settings file. */
export async function startCompany(scope: Scope, googleSettings = ""): Promise<Company> {
  const hub = new Hub(scope, "serve", await scope.freePort());
  const entra = await Upstream.start(scope, "entra", hub.issuer);
  const google = await Upstream.start(scope, "google", hub.issuer);
  await hub.init(entra.settings + google.settings + googleSettings);
  await hub.start();
  return { hub, admin: await Admin.signIn(hub.issuer), entra, google };
}
