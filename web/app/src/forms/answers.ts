// Turns what was entered into a capture's values, or says what is wrong with each field.

import type { Strings } from "../i18n/en.js";
import type { Field, FieldOf, Form } from "./documents.js";
import { parseNumber } from "./numbers.js";

export interface Coordinates {
  latitude: number;
  longitude: number;
  accuracy_m: number;
}

/** In a correction, the name of a photo that the earlier version has. It is not sent again. */
export interface KeptPhoto {
  kept: string;
}

/** A number stays as it was typed until the form is sent. */
export type Answer = string | Coordinates | KeptPhoto;
export type FieldError = (strings: Strings) => string;
export type FieldErrors = Map<string, FieldError>;

export const NOTE_LENGTH = 4000;

export interface Collected {
  values: Record<string, unknown>;
  attachments: File[];
  faults: FieldErrors;
}

export function collect(form: Form, answers: Map<string, Answer>, photos: Map<string, File>): Collected {
  const collected: Collected = { values: {}, attachments: [], faults: new Map() };
  for (const field of form.fields) {
    const photo = field.type === "photo" ? photos.get(field.name) : undefined;
    if (photo) collected.attachments.push(photo);
    const value = photo ? photo.name : valueOf(field, answers.get(field.name));
    if (typeof value === "function") collected.faults.set(field.name, value);
    else if (value !== undefined) collected.values[field.name] = value;
    else if (field.required) collected.faults.set(field.name, (strings) => strings.missing[field.type]);
  }
  return collected;
}

/** A draft can be older than its form, so an answer that no longer fits counts as none. */
function valueOf(field: Field, answer: Answer | undefined): Answer | number | FieldError | undefined {
  if (typeof answer === "object" && "kept" in answer) return field.type === "photo" ? answer.kept : undefined;
  if (typeof answer !== "string") return field.type === "location" ? answer : undefined;
  if (field.type === "choice") return field.options.find(({ value }) => value === answer)?.value;
  if (answer.trim() === "") return undefined;
  if (field.type === "number") return numberOf(field, answer);
  return field.type === "note" ? answer : undefined;
}

function numberOf({ min, max, decimals = Infinity }: FieldOf<"number">, typed: string): number | FieldError {
  const parsed = parseNumber(typed);
  if (!parsed) return (strings) => strings.notANumber;
  if ("either" in parsed) return (strings) => strings.whichNumber;
  if (min !== undefined && parsed.value < min) return (strings) => strings.atLeast(min);
  if (max !== undefined && parsed.value > max) return (strings) => strings.atMost(max);
  return parsed.decimals > decimals ? (strings) => strings.decimals(decimals) : parsed.value;
}
