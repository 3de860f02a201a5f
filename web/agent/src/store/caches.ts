// What the agent keeps in the Cache API.

/** Cedar's WebAssembly, which is public. The agents of an origin share it, and a wipe deletes it. */
export const CEDAR_CACHE = "fieldpass-cedar";
