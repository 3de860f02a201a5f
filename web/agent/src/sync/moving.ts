// Follows the hub to a new address, on a notice that its root key has signed.

import type { Core } from "../core.js";
import { HUB_ADDRESSES } from "../protocol/limits.js";
import type { Moved } from "../protocol/messages.js";
import { addressesOf } from "../store/metadata.js";

export function storeMove(core: Core, device: string, { address, retired }: Moved): Promise<void> {
  return core.store.update(({ metadata: { identity }, secrets }) => {
    if (identity?.certified.device !== device) return;
    // Tokens name their issuer, and apps will now expect the new one.
    if (identity.hub !== address) for (const operator of secrets.operators) operator.isStale = true;
    const former = addressesOf(identity).filter((known) => known !== address && !retired.includes(known));
    identity.formerAddresses = former.slice(0, HUB_ADDRESSES - 1);
    identity.hub = address;
  });
}
