// Numbers as people type them, with a decimal point or a decimal comma.

export type Parsed =
  | { value: number; decimals: number }
  /** `1,250` is 1250 to some and 1.25 to others, and a wrong guess would be out by a thousand times. */
  | { either: [string, string] }
  | undefined;

const SHAPES = [
  /^(\d*)(?:[.,](\d*))?$/,
  /^([1-9]\d{0,2}(?:,\d{3})+)(?:\.(\d*))?$/,
  /^([1-9]\d{0,2}(?:\.\d{3})+)(?:,(\d*))?$/,
  /^([1-9]\d{0,2}(?: \d{3})+)(?:[.,](\d*))?$/,
];

/** More digits than this would not survive as a JSON number. */
const MOST_DIGITS = 15;

export function parseNumber(typed: string): Parsed {
  // NFKC turns wide digits and no-break spaces into plain ones. It would also turn 2² into 22.
  if (/\p{No}/u.test(typed)) return undefined;
  const [, signed = "", text = ""] = /^([-+−]?)(.*)$/s.exec(typed.normalize("NFKC").trim()) ?? [];
  const sign = signed === "-" || signed === "−" ? "-" : "";
  if (/^[1-9]\d{0,2},\d{3}$/.test(text)) {
    return { either: [sign + text.replace(",", ""), sign + text.replace(",", ".")] };
  }
  const [, grouped = "", typedFraction = ""] = SHAPES.map((shape) => shape.exec(text)).find(Boolean) ?? [];
  if (!grouped && !typedFraction) return undefined;
  const whole = grouped.replace(/\D/g, "").replace(/^0+/, "");
  const fraction = typedFraction.replace(/0+$/, "");
  if (whole.length + fraction.length > MOST_DIGITS) return undefined;
  return { value: Number(`${sign}0${whole}.${fraction}0`) || 0, decimals: fraction.length };
}
