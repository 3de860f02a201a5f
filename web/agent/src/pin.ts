// Hashes PINs and checks them. It runs Argon2id over a keyed hash of the PIN, so that a guess cannot be
// checked without the device's key.

import { badInput } from "./errors.js";
import type { Pin } from "./operator.js";
import { digest, random, toBase64 } from "./protocol/bytes.js";
import type { Policy } from "./protocol/messages.js";
import { keyedHash, type Vault } from "./store/keys.js";

const MAX_LENGTH = 64;

async function hashOf(vault: Vault, costs: Omit<Pin, "hash">, pin: string): Promise<string> {
  const { argon2id } = await import("./argon2.js");
  const { salt, memoryKib: memorySize, passes: iterations } = costs;
  const password = await keyedHash(vault, "pin", pin);
  return digest(await argon2id({ password, salt, memorySize, iterations, parallelism: 1, hashLength: 32 }));
}

export function checkPin(pin: string, least: number): void {
  if (!new RegExp(`^[^\\s\\p{Cc}]{${least},${MAX_LENGTH}}$`, "u").test(pin)) {
    throw badInput("bad_pin", `A PIN must be ${least} to ${MAX_LENGTH} characters, with no spaces.`);
  }
}

export async function newPin(vault: Vault, policy: Policy, pin: string): Promise<Pin> {
  checkPin(pin, policy.pin_min_length);
  const costs = { memoryKib: 19 * 1024, passes: 2, salt: toBase64(random(16)), tries: 0 };
  return { ...costs, hash: await hashOf(vault, costs, pin) };
}

/** Loads the hash function, and gives the check. Call it before a try is counted, since loading may fail. */
export async function loadPinCheck(): Promise<(vault: Vault, known: Pin, pin: string) => Promise<boolean>> {
  await import("./argon2.js");
  return async (vault, known, pin) => (await hashOf(vault, known, pin)) === known.hash;
}
