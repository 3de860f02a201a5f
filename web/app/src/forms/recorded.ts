// Reads a capture's payload back against its form, which may have changed or gone since.

import type { OwnCapture } from "@fieldpass/agent";
import type { Answer, Coordinates } from "./answers.js";
import { readTag, type Field, type Form } from "./documents.js";

type Members = Record<string, unknown>;

const isObject = (value: unknown): value is Members =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const isPlace = (value: unknown): value is Coordinates =>
  isObject(value) && ["latitude", "longitude", "accuracy_m"].every((name) => typeof value[name] === "number");

export interface FormPayload extends Members {
  form: string;
  values: Members;
}

/** The operator may have made the capture with another program, on another phone. */
export const isFormPayload = (payload: unknown): payload is FormPayload =>
  isObject(payload) && typeof payload.form === "string" && isObject(payload.values);

export function valuesOf(payload: unknown): Members {
  if (isFormPayload(payload)) return payload.values;
  if (isObject(payload)) return payload;
  return payload === undefined || payload === null ? {} : { value: payload };
}

/** What a field starts with, if the recorded value still fits it. */
export function answerFor({ type }: Pick<Field, "type">, value: unknown): Answer | undefined {
  if (type === "location") return isPlace(value) ? value : undefined;
  if (type === "number") {
    // `String` would write a small number with an exponent, which the form does not read.
    const plainly = { useGrouping: false, maximumFractionDigits: 20 };
    return typeof value === "number" ? value.toLocaleString("en", plainly) : undefined;
  }
  if (typeof value !== "string") return undefined;
  return type === "photo" ? { kept: value } : value;
}

/** A field for an answer that the form no longer has. */
function plainField(name: string, value: unknown): Field[] {
  const types = value === `${name}.jpg` ? (["photo"] as const) : (["number", "note", "location"] as const);
  const type = types.find((type) => answerFor({ type }, value) !== undefined);
  return type ? [{ name, type, label: name, required: false }] : [];
}

/** The capture's form as it is now, with room for each answer and option that it has lost. */
export function formOf({ kind, tag, payload: own, review }: OwnCapture, forms: Form[]): Form {
  const payload = review?.corrected ?? own;
  const { form: key, version } = isFormPayload(payload) ? payload : { form: "", version: 1 };
  const current = forms.find((form) => form.key === key && form.kind === kind);
  const values = valuesOf(payload);
  const fields = (current?.fields ?? []).map((field) => {
    const value = values[field.name];
    if (field.type !== "choice" || typeof value !== "string") return field;
    const isOffered = field.options.some((option) => option.value === value);
    return isOffered ? field : { ...field, options: [...field.options, { value, label: value }] };
  });
  for (const [name, value] of Object.entries(values)) {
    if (!fields.some((field) => field.name === name)) fields.push(...plainField(name, value));
  }
  return {
    ...{ key, kind, order: 0, fields },
    title: current?.title ?? readTag(tag).title ?? kind,
    version: current?.version ?? (typeof version === "number" ? version : 1),
  };
}

export function orderOf({ tag, payload }: OwnCapture): string | undefined {
  const order = isFormPayload(payload) ? payload.work_order : readTag(tag).order;
  return typeof order === "string" ? order : undefined;
}

/** Splits the values into what the form starts with, and what it cannot show. A correction keeps the second. */
export function prefill({ fields }: Form, values: Members): { given: Record<string, Answer>; rest: Members } {
  const given: [string, Answer][] = [];
  const rest: [string, unknown][] = [];
  for (const [name, value] of Object.entries(values)) {
    const field = fields.find((field) => field.name === name);
    const answer = field && answerFor(field, value);
    if (answer === undefined) rest.push([name, value]);
    else given.push([name, answer]);
  }
  return { given: Object.fromEntries(given), rest: Object.fromEntries(rest) };
}

/**
 * Whether a capture is the newest version of something that still stands. A withdrawal stands for nothing,
 * unless it is held and so may never count.
 */
export function isStanding({ amends, amendedBy, withdraws, state }: OwnCapture): boolean {
  if (withdraws) return state === "held";
  return !amendedBy && !(amends && ["discarded", "stranded", "unreadable"].includes(state));
}

/** How many of the operator's captures are searched for a work order's answer. */
export const RECENT = 200;

export const answerTo = (order: string, recent: OwnCapture[]): OwnCapture | undefined =>
  recent.find((capture) => orderOf(capture) === order && isStanding(capture));
