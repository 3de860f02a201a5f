// The language that the app speaks: the last one chosen on this phone, or else the browser's.

import { Cell, useCell } from "../observable.js";
import type { Text } from "../forms/documents.js";
import { storedLanguage, storeLanguage } from "../storage.js";
import { en, type Words } from "./en.js";
import { ms } from "./ms.js";

const WORDS = { en, ms };
type Language = keyof typeof WORDS;

const language = new Cell<Language>("en");
const isLanguage = (name: unknown): name is Language => name === "en" || name === "ms";

function speak(chosen: Language): void {
  document.documentElement.lang = chosen;
  language.set(chosen);
}

export async function restoreLanguage(): Promise<void> {
  const stored = await storedLanguage().catch(() => undefined);
  speak([stored, ...navigator.languages.map((tag) => tag.split("-")[0])].find(isLanguage) ?? "en");
}

export function chooseLanguage(chosen: Language): void {
  speak(chosen);
  // With storage full, the choice lasts until the app closes.
  storeLanguage(chosen).catch(() => undefined);
}

export const useLanguage = (): Language => useCell(language);
export const useWords = (): Words => WORDS[useLanguage()];

/** For a document's text, in whichever language it has that comes closest. */
export function useText(): (text: Text | undefined) => string {
  const chosen = useLanguage();
  return (text = "") =>
    typeof text === "string" ? text : (text[chosen] ?? text.en ?? Object.values(text)[0] ?? "");
}
