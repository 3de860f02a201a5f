// Keeps the current screen in the address, so that a reload comes back to it.

import { Observable } from "./observable.js";
import type { Strings } from "./i18n/en.js";

export const route = new Observable(location.hash);

/** A line that the next screen shows once. */
export const flash = new Observable<((strings: Strings) => string) | undefined>(undefined);

let lastList = "work";

/** The list that a capture was opened from. */
export const pathToLastList = (): string => pathTo(lastList);

addEventListener("hashchange", () => {
  const { screen: left } = parseRoute(route.value);
  if (!["capture", "correct", "withdraw"].includes(left)) lastList = left === "queue" ? left : "work";
  flash.set(undefined);
  route.set(location.hash);
});

export const pathTo = (screen: string, key?: string): string =>
  `#/${screen}${key === undefined ? "" : `/${encodeURIComponent(key)}`}`;

export function parseRoute(hash: string): { screen: string; key: string } {
  const [, screen = "", key = ""] = /^#\/(\w+)\/?(.*)$/.exec(hash) ?? [];
  try {
    return { screen, key: decodeURIComponent(key) };
  } catch {
    return { screen: "", key: "" };
  }
}

/** Replaces the current address, so that Back cannot lead to a form that has been sent, or to a secret. */
export function goHome(message?: (strings: Strings) => string): void {
  history.replaceState(null, "", location.pathname);
  lastList = "work";
  flash.set(message);
  route.set("");
}
