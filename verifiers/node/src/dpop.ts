// Checks that a request comes from the holder of the key that its token is bound to (RFC 9449 section 4.3).

import { createHash } from "node:crypto";
import { calculateJwkThumbprint, EmbeddedJWK, jwtVerify } from "jose";
import type { Settings } from "./options.js";
import { invalidProof, invalidToken } from "./refusal.js";
import { isText } from "./json.js";

const MAX_PROOF_LENGTH = 8192;
/** How far a proof's `iat` may be from this clock, either way. */
const WINDOW_SECONDS = 300;

export interface Presented {
  proof: string | null | undefined;
  method: string;
  url: string;
  token: string;
  boundTo: string;
}

const digest = (text: string): string => createHash("sha256").update(text).digest("base64url");

export async function verifyProof(presented: Presented, { publicUrl, store }: Settings): Promise<void> {
  const { proof, method, url, token, boundTo } = presented;
  if (!proof) throw invalidProof("is missing");
  // Repeated headers arrive joined by commas.
  if (proof.includes(",")) throw invalidProof("must be sent once");
  if (proof.length > MAX_PROOF_LENGTH) throw invalidProof("is too long");
  const rules = { typ: "dpop+jwt", algorithms: ["ES256"] };
  const { payload, key } = await jwtVerify(proof, EmbeddedJWK, rules).catch(() => {
    throw invalidProof("is not valid");
  });

  const { htm, htu, ath, iat, jti } = payload;
  const target = resource(url, publicUrl);
  if (htm !== method) throw invalidProof("is for another method");
  if (!isText(htu) || target === undefined || resource(htu) !== target)
    throw invalidProof("is for another URL");
  if (ath !== digest(token)) throw invalidProof("is for another token");
  if (iat === undefined || Math.abs(Date.now() / 1000 - iat) > WINDOW_SECONDS) {
    throw invalidProof("is too old, or is dated in the future");
  }
  if (!isText(jti)) throw invalidProof("has no jti");
  if ((await calculateJwkThumbprint(key)) !== boundTo)
    throw invalidToken("The token is bound to another key.");
  // Last, so that only the holder of a good token can fill the store.
  const isNew = await store.add(`fieldpass:proof:${digest(`${boundTo} ${jti}`)}`, "", 2 * WINDOW_SECONDS + 1);
  if (!isNew) throw invalidProof("has been used before");
}

/** A URL in normal form, without its query and fragment, and moved under `base` if there is one. */
function resource(url: string, base?: string): string | undefined {
  if (!URL.canParse(url)) return undefined;
  const { origin, pathname } = new URL(url);
  return base === undefined ? origin + pathname : resource(base + pathname);
}
