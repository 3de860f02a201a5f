// Reads JSON without changing its numbers. Node 20's `JSON.parse` does not show a value's source text.
//
// Each function takes text that is already known to be valid JSON.

const STRING = String.raw`"[^"\\]*(?:\\.[^"\\]*)*"`;
const STRING_OR_PUNCTUATION = new RegExp(String.raw`${STRING}|[{}[\],:]`, "g");
const STRING_OR_NUMBER = new RegExp(String.raw`${STRING}|-?\d[\d.eE+-]*`, "g");

/** As `JSON.parse`, but a number that it would change becomes a string of its text. */
export function parseExactly(json: string): unknown {
  const quoteIfInexact = (token: string): string =>
    token.startsWith('"') || isExact(token) ? token : `"${token}"`;
  return JSON.parse(json.replace(STRING_OR_NUMBER, quoteIfInexact));
}

function isExact(literal: string): boolean {
  const value = Number(literal);
  if (/^-?\d+$/.test(literal)) return Number.isSafeInteger(value);
  return significantDigits(literal) === significantDigits(String(value));
}

function significantDigits(literal: string): string | undefined {
  const digits = literal.replace(/e.*/i, "").replace(".", "");
  return /[1-9](?:\d*[1-9])?/.exec(digits)?.[0];
}

/** The source text of an array's elements. For an object, that of each name and then its value. */
export function partsOf(json: string): string[] {
  const parts: string[] = [];
  let depth = 0;
  let start = 0;
  for (const { 0: token, index } of json.matchAll(STRING_OR_PUNCTUATION)) {
    if (token.startsWith('"')) continue;
    const opens = token === "{" || token === "[";
    if (opens) depth++;
    if (depth === 1) {
      const part = json.slice(start, index).trim();
      if (part !== "") parts.push(part);
      start = index + 1;
    }
    if (token === "}" || token === "]") depth--;
  }
  return parts;
}

/** The source text of one member of an object. */
export function memberOf(json: string, name: string): string | undefined {
  const parts = partsOf(json);
  const at = parts.findLastIndex((part, index) => index % 2 === 0 && JSON.parse(part) === name);
  return at < 0 ? undefined : parts[at + 1];
}
