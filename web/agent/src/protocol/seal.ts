// Sealing at rest with AES-256-GCM: a random 12-byte nonce, the ciphertext, a 16-byte tag.
// The forms for records, leases and attachments are fixed, because the hub opens them after a loss of keys.

import { bigEndian, fromUtf8, join, random, utf8, type Bytes } from "./bytes.js";
import { positionBytes, type Position } from "./chain.js";
import { KIB } from "./limits.js";

const NONCE_BYTES = 12;
export const SEAL_OVERHEAD = NONCE_BYTES + 16;
export const SEGMENT_BYTES = 64 * KIB;

export const leaseContext = (): Bytes => utf8("lease");
export const recordContext = (position: Position): Bytes => join([utf8("record"), positionBytes(position)]);
export const segmentContext = (index: number): Bytes => join([utf8("segment"), bigEndian(index, 8)]);

export const importSealKey = (raw: Bytes): Promise<CryptoKey> =>
  crypto.subtle.importKey("raw", raw, "AES-GCM", false, ["encrypt", "decrypt"]);

/** `context` must be given again to open, so the data opens only in the place that it was sealed for. */
export async function seal(key: CryptoKey, context: Bytes, plain: Bytes): Promise<Bytes> {
  const iv = random(NONCE_BYTES);
  const sealed = await crypto.subtle.encrypt({ name: "AES-GCM", iv, additionalData: context }, key, plain);
  return join([iv, new Uint8Array(sealed)]);
}

/** Gives nothing for data that is missing, damaged or sealed under another key. */
export async function open(key: CryptoKey, context: Bytes, sealed?: Bytes): Promise<Bytes | undefined> {
  if (!(sealed instanceof Uint8Array) || sealed.length < SEAL_OVERHEAD) return undefined;
  const cipher = { name: "AES-GCM", iv: sealed.subarray(0, NONCE_BYTES), additionalData: context };
  try {
    return new Uint8Array(await crypto.subtle.decrypt(cipher, key, sealed.subarray(NONCE_BYTES)));
  } catch (error) {
    // Only this error means that the data is bad. After any other, it may still be good.
    if (error instanceof DOMException && error.name === "OperationError") return undefined;
    throw error;
  }
}

export const sealJson = (key: CryptoKey, context: string, value: unknown): Promise<Bytes> =>
  seal(key, utf8(context), utf8(JSON.stringify(value)));

/** The value's shape is not checked, since only this agent can have sealed it. */
export async function openJson<T>(key: CryptoKey, context: string, sealed?: Bytes): Promise<T | undefined> {
  const plain = await open(key, utf8(context), sealed);
  return plain && (JSON.parse(fromUtf8(plain)) as T);
}
