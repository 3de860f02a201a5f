// Bytes as text and back, and SHA-256 digests.

import { base64url } from "jose";

export type Bytes = Uint8Array<ArrayBuffer>;

export const utf8 = (text: string): Bytes => new TextEncoder().encode(text);
export const fromUtf8 = (bytes: Bytes): string => new TextDecoder("utf-8", { fatal: true }).decode(bytes);
export const toBase64 = (bytes: Bytes): string => base64url.encode(bytes);
export const fromBase64 = (text: string): Bytes => new Uint8Array(base64url.decode(text));
export const random = (length: number): Bytes => crypto.getRandomValues(new Uint8Array(length));

export function join(parts: readonly Bytes[]): Bytes {
  const joined = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    joined.set(part, offset);
    offset += part.length;
  }
  return joined;
}

export function bigEndian(value: number, length: 4 | 8): Bytes {
  const bytes = new Uint8Array(8);
  new DataView(bytes.buffer).setBigUint64(0, BigInt(value));
  return bytes.subarray(8 - length);
}

/** In base64url. */
export async function digest(content: Bytes | string): Promise<string> {
  const bytes = typeof content === "string" ? utf8(content) : content;
  return toBase64(new Uint8Array(await crypto.subtle.digest("SHA-256", bytes)));
}

export const uuidBytes = (uuid: string): Bytes =>
  Uint8Array.from(uuid.match(/[0-9a-f]{2}/gi) ?? [], (pair) => parseInt(pair, 16));

export function uuidOf(bytes: Bytes): string {
  const hex = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
  return hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
}
