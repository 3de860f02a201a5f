// Reads JSON that came from outside, and checks its types.

export type Json = Record<string, unknown>;

export const isObject = (value: unknown): value is Json =>
  typeof value === "object" && value !== null && !Array.isArray(value);

export const isText = (value: unknown): value is string => typeof value === "string" && value !== "";

export const isTextList = (value: unknown): value is string[] => Array.isArray(value) && value.every(isText);

export function objectIn(text: string): Json | undefined {
  try {
    const parsed: unknown = JSON.parse(text);
    return isObject(parsed) ? parsed : undefined;
  } catch {
    // The parser's message would quote the answer, which may echo a token.
    return undefined;
  }
}
