// The device's keys. Scripts can use them and cannot export them.

import * as v from "valibot";
import { random, toBase64, utf8, type Bytes } from "../protocol/bytes.js";
import { PublicKey } from "../protocol/messages.js";
import type { Signer } from "../protocol/proof.js";
import { importSealKey } from "../protocol/seal.js";

export interface Vault {
  /** Seals captures, their leases and their attachments. The hub has it in escrow. */
  queue: CryptoKey;
  /** Seals tokens, drafts and sign-ins under way. It never leaves the device. */
  secrets: CryptoKey;
  /** Goes into each PIN's hash and each stored name. */
  pepper: CryptoKey;
}

export async function makeKeys(): Promise<{ signer: Signer; vault: Vault; queueKey: Bytes }> {
  const pair = await crypto.subtle.generateKey({ name: "ECDSA", namedCurve: "P-256" }, false, ["sign"]);
  const jwk = v.parse(PublicKey, await crypto.subtle.exportKey("jwk", pair.publicKey));
  const queueKey = random(32);
  const vault = {
    queue: await importSealKey(queueKey),
    secrets: await crypto.subtle.generateKey({ name: "AES-GCM", length: 256 }, false, ["encrypt", "decrypt"]),
    pepper: await crypto.subtle.generateKey({ name: "HMAC", hash: "SHA-256" }, false, ["sign"]),
  };
  return { signer: { privateKey: pair.privateKey, jwk }, vault, queueKey };
}

/** A keyed hash, so that the store gives away no name and no PIN. `parts` starts with its purpose. */
export async function keyedHash({ pepper }: Vault, ...parts: string[]): Promise<string> {
  return toBase64(new Uint8Array(await crypto.subtle.sign("HMAC", pepper, utf8(JSON.stringify(parts)))));
}
