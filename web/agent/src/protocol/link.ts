// The enrolment link, `HUB/enroll#s=SECRET&k=ROOT`, and which addresses secrets may be sent to.

import { badInput, type AgentError } from "../errors.js";
import { LINK_BYTES } from "./limits.js";

export interface EnrollmentLink {
  /** The hub's origin. */
  hub: string;
  secret: string;
  /** The thumbprint of the hub's root key. */
  root: string;
}

export function toUrl(text: string | URL): URL | undefined {
  try {
    return new URL(text);
  } catch {
    return undefined;
  }
}

const isLoopback = ({ hostname }: URL): boolean => /^(localhost|127(\.\d+){3}|\[::1\])$/.test(hostname);

export const isSecure = (url: URL): boolean =>
  url.protocol === "https:" || (url.protocol === "http:" && isLoopback(url));

/**
 * Whether a device that called the hub at `from` may follow it to `to`. A hub can be started with a loopback
 * address by mistake. To a device elsewhere, that address is the device itself.
 */
export const mayFollowMove = (from: string, to: string): boolean =>
  !isLoopback(new URL(to)) || isLoopback(new URL(from));

/** Whether `text` is an origin that secrets may be sent to. */
export function isHubAddress(text: string): boolean {
  const url = toUrl(text);
  return url?.origin === text && isSecure(url);
}

/** Checks a link without spending it. A query, which mail and chat programs add, is ignored. */
export function parseLink(text: string): EnrollmentLink {
  const bad = (cause: string): AgentError =>
    badInput("invalid_link", `The enrolment link is not valid: ${cause}.`);
  if (text.length > LINK_BYTES) throw bad(`it is longer than ${LINK_BYTES} bytes`);
  const url = toUrl(text.trim());
  if (!url) throw bad("it is not a URL");
  if (!isSecure(url)) throw bad("it must start with https:// (plain http:// is allowed only to loopback)");
  if (url.username || url.password) throw bad("it has a user name");
  if (url.pathname !== "/enroll") throw bad("its path is not /enroll");
  const part = (name: string, what: string): string => {
    const value = new URLSearchParams(url.hash.slice(1)).get(name) ?? "";
    if (!/^[\w-]{43}$/.test(value)) throw bad(`the ${what} after its # is missing or cut short`);
    return value;
  };
  return { hub: url.origin, secret: part("s", "secret"), root: part("k", "hub fingerprint") };
}
