// DPoP proofs (RFC 9449), with two more claims on device routes.

import { CompactSign } from "jose";
import { random, toBase64, utf8 } from "./bytes.js";
import type { PublicKey } from "./messages.js";

export interface Signer {
  /** It cannot be exported. */
  privateKey: CryptoKey;
  jwk: PublicKey;
}

export interface ProofClaims {
  nonce?: string;
  /** The digest of the access token. */
  ath?: string;
  /** The digest of the request's body. */
  body?: string;
  /** The chain hash of a batch's last capture. */
  head?: string;
}

export async function signProof(
  { privateKey, jwk }: Signer,
  request: { method: string; url: URL; at: number },
  claims: ProofClaims,
): Promise<{ proof: string; jti: string }> {
  const { method, url, at } = request;
  const jti = toBase64(random(16));
  const all = { jti, htm: method, htu: url.origin + url.pathname, iat: Math.floor(at / 1000), ...claims };
  const proof = await new CompactSign(utf8(JSON.stringify(all)))
    .setProtectedHeader({ alg: "ES256", typ: "dpop+jwt", jwk })
    .sign(privateKey);
  return { proof, jti };
}
