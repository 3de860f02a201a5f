// Finds the Chromium that the browser tests drive. CHROMIUM names another.

import { accessSync, constants } from "node:fs";
import { delimiter, join } from "node:path";

const FULL_BROWSERS = ["chromium", "chromium-browser"];

/** The whole browser, which can also say whether an app is installable. */
export function fullChromium(): string {
  return findBrowser(FULL_BROWSERS);
}

/** Chromium's headless shell, if it is installed. It shows pages as the whole browser does, for half the CPU. */
export function lightestChromium(): string {
  return findBrowser(["chromium-headless-shell", ...FULL_BROWSERS]);
}

function findBrowser(names: string[]): string {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const candidates = names.flatMap((name) => folders.map((folder) => join(folder, name)));
  const found = process.env.CHROMIUM ?? candidates.find(isExecutable);
  if (found === undefined) throw new Error("Chromium is not on the PATH");
  return found;
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
