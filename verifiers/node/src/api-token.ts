// API tokens are opaque, so the hub judges each use.

import { holderOf, type Machine } from "./caller.js";
import type { Hub } from "./hub.js";
import type { Settings } from "./options.js";
import { hubUnavailable, invalidToken } from "./refusal.js";

export const isApiToken = (token: string): boolean => token.startsWith("chub_api_");

export async function verifyApiToken(token: string, hub: Hub, settings: Settings): Promise<Machine> {
  const verdict = await hub.validate(token).catch((error: unknown) => {
    settings.report(error);
    throw hubUnavailable();
  });
  const holder = holderOf(verdict);
  const isGood =
    verdict.active === true && verdict.token_type === "api_token" && verdict.aud === settings.appId;
  if (!holder || !isGood) throw invalidToken();
  return { kind: "api_token", ...holder };
}
