// Chooses the app's language: the last one chosen on this phone, or else the browser's.

import { Observable, useObservable } from "../observable.js";
import type { Text } from "../forms/documents.js";
import { storedLanguage, storeLanguage } from "../storage.js";
import { en, type Strings } from "./en.js";
import { ms } from "./ms.js";

const STRINGS = { en, ms };
type Language = keyof typeof STRINGS;

const language = new Observable<Language>("en");
const isLanguage = (name: unknown): name is Language => name === "en" || name === "ms";

function applyLanguage(chosen: Language): void {
  document.documentElement.lang = chosen;
  language.set(chosen);
}

export async function restoreLanguage(): Promise<void> {
  const stored = await storedLanguage().catch(() => undefined);
  applyLanguage([stored, ...navigator.languages.map((tag) => tag.split("-")[0])].find(isLanguage) ?? "en");
}

export function chooseLanguage(chosen: Language): void {
  applyLanguage(chosen);
  // With storage full, the choice lasts until the app closes.
  storeLanguage(chosen).catch(() => undefined);
}

export const useLanguage = (): Language => useObservable(language);
export const useStrings = (): Strings => STRINGS[useLanguage()];

/** For a document's text, in whichever language it has that comes closest. */
export function useText(): (text: Text | undefined) => string {
  const chosen = useLanguage();
  return (text = "") =>
    typeof text === "string" ? text : (text[chosen] ?? text.en ?? Object.values(text)[0] ?? "");
}

export function useDateFormat(): (date: Date) => string {
  const locale = useLanguage() === "ms" ? "ms-MY" : "en-GB";
  return (date) =>
    date.toLocaleString(locale, {
      day: "numeric",
      month: "short",
      hour: "2-digit",
      minute: "2-digit",
      hourCycle: "h23",
    });
}
