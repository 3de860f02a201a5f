// Verifies the hub's signed statements. Each carries the root key's certificate for the key that signed it.

import { compactVerify, decodeProtectedHeader } from "jose";
import type { GenericSchema, InferOutput } from "valibot";
import { digest, fromUtf8 } from "./bytes.js";
import { KeyCertificate, Moved, parseJson, type PublicKey } from "./messages.js";

export interface Trust {
  root: PublicKey;
  /** The latest epoch of a hub key that this device has seen. Keys of earlier epochs have been withdrawn. */
  epoch: number;
}

/** RFC 7638: the digest of the key's required members, in order of name. */
export const thumbprint = ({ crv, kty, x, y }: PublicKey): Promise<string> =>
  digest(JSON.stringify({ crv, kty, x, y }));

async function claimsOf(jws: string, type: string, jwk: PublicKey): Promise<string> {
  const key = await crypto.subtle.importKey("jwk", jwk, { name: "ECDSA", namedCurve: "P-256" }, false, [
    "verify",
  ]);
  const { payload, protectedHeader } = await compactVerify(jws, key, { algorithms: ["ES256"] });
  if (protectedHeader.typ !== `fieldpass-${type}+jwt`) throw new Error(`it is not of the type ${type}`);
  if (protectedHeader.crit) throw new Error("it has a critical extension");
  return fromUtf8(new Uint8Array(payload));
}

export async function verifyStatement<Schema extends GenericSchema>(
  trust: Trust,
  type: "enrolled" | "device" | "lease" | "answer",
  schema: Schema,
  jws: string,
): Promise<[statement: InferOutput<Schema>, epoch: number]> {
  const { cert } = decodeProtectedHeader(jws);
  if (typeof cert !== "string") throw new Error("it has no key certificate");
  const { key, epoch } = parseJson(KeyCertificate, await claimsOf(cert, "key", trust.root));
  if (epoch < trust.epoch) throw new Error("the hub has withdrawn its key");
  return [parseJson(schema, await claimsOf(jws, type, key)), epoch];
}

/** The root key itself signs a notice of a move, so a leaked signing key cannot send devices elsewhere. */
export async function verifyMove({ root }: Trust, jws: string): Promise<Moved> {
  return parseJson(Moved, await claimsOf(jws, "moved", root));
}
