// Checks a JWT access token's signature and claims (RFC 9068 section 4).

import { decodeJwt, decodeProtectedHeader, errors, jwtVerify } from "jose";
import { callerBaseOf, isLevel, type Caller } from "./caller.js";
import { FORM_PARAMETER } from "./compact.js";
import type { Keys } from "./keys.js";
import type { Settings } from "./options.js";
import { invalidToken, mustRefresh } from "./refusal.js";
import { isObject, isText, isTextList, type Json } from "./json.js";

const LEEWAY_SECONDS = 30;

export interface AccessToken {
  /** As they were signed. */
  claims: Json;
  /** Which compact form it has, if any. */
  form: unknown;
  sid: string;
  version: number;
  /** The thumbprint of the key that it is bound to. */
  boundTo: string | undefined;
}

export async function verifyAccessToken(token: string, keys: Keys, settings: Settings): Promise<AccessToken> {
  const keyId = plausibleKeyId(token, settings);
  if (keyId === undefined) throw invalidToken();
  const key = await keys.find(keyId);
  // After a leak the hub withdraws its keys but keeps the sign-ins, so the client should refresh.
  if (!key) throw mustRefresh("The token's signing key is not in use.");
  const { payload, protectedHeader } = await jwtVerify(token, key.material, {
    algorithms: [key.algorithm],
    typ: "at+jwt",
    crit: { [FORM_PARAMETER]: true },
    issuer: settings.issuer,
    audience: settings.appId,
    clockTolerance: LEEWAY_SECONDS,
    requiredClaims: ["exp", "iat", "jti", "client_id"],
  }).catch((error: unknown) => {
    throw error instanceof errors.JWTExpired ? mustRefresh("The token has expired.") : invalidToken();
  });

  const { sid, ver: version, cnf } = payload;
  const boundTo = isObject(cnf) && isText(cnf.jkt) ? cnf.jkt : undefined;
  const isBoundOtherwise = cnf !== undefined && boundTo === undefined;
  if (!isText(sid) || typeof version !== "number" || isBoundOtherwise) throw invalidToken();
  return { claims: payload, form: protectedHeader[FORM_PARAMETER], sid, version, boundTo };
}

/** Read before the signature is checked, only so that a token which is plainly not ours costs the hub nothing. */
function plausibleKeyId(token: string, { issuer, appId }: Settings): string | undefined {
  try {
    const { alg, kid } = decodeProtectedHeader(token);
    const { iss, aud } = decodeJwt(token);
    const isOurs = (alg === "ES256" || alg === "RS256") && iss === issuer && [aud].flat().includes(appId);
    return isOurs && isText(kid) ? kid : undefined;
  } catch {
    return undefined;
  }
}

/** Takes plain claims. */
export function callerOf(claims: Json): Caller | undefined {
  const base = callerBaseOf(claims);
  if (!base) return undefined;
  const { email, device, amr = [], acr, auth_time: authTime } = claims;
  if (base.id === claims.client_id && email === undefined) return { kind: "client", ...base };
  if (!isText(email) || !isTextList(amr)) return undefined;
  if (acr !== undefined && !isText(acr)) return undefined;
  if (authTime !== undefined && typeof authTime !== "number") return undefined;
  return {
    kind: "person",
    email,
    ...(isText(device) && { device }),
    amr,
    // A level that a later hub adds counts for nothing here, but does not spoil the token.
    ...(isLevel(acr) && { acr }),
    ...(authTime !== undefined && { authTime }),
    ...base,
  };
}
