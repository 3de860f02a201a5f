// Where the operator is, kept in the address so that a reload comes back to it.

import { Cell } from "./observable.js";
import type { Words } from "./i18n/en.js";

export const route = new Cell(location.hash);

/** A line that the next screen shows once. */
export const flash = new Cell<((words: Words) => string) | undefined>(undefined);

addEventListener("hashchange", () => {
  flash.set(undefined);
  route.set(location.hash);
});

export const pathTo = (screen: string, key?: string): string =>
  `#/${screen}${key === undefined ? "" : `/${encodeURIComponent(key)}`}`;

export function parseRoute(hash: string): [screen: string, key: string] {
  const [, screen = "", key = ""] = /^#\/(\w+)\/?(.*)$/.exec(hash) ?? [];
  try {
    return [screen, decodeURIComponent(key)];
  } catch {
    return ["", ""];
  }
}

/** It takes the place of this address, so Back cannot lead to a form that has been sent, or to a secret. */
export function goHome(message?: (words: Words) => string): void {
  history.replaceState(null, "", location.pathname);
  flash.set(message);
  route.set("");
}
