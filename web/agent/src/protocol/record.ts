// Builds a capture's exact bytes. The hub refuses a whole batch for one bad record, so all that it checks is
// checked here first.

import { badInput, messageOf, type AgentError } from "../errors.js";
import type { Amendment } from "./amendment.js";
import { digest, join, utf8, type Bytes } from "./bytes.js";
import * as limits from "./limits.js";

export interface Attachment {
  sha256: string;
  size: number;
  name: string;
  media_type: string;
}

export interface Header {
  kind: string;
  lease: string;
  uncertain: boolean;
  attachments: Attachment[];
  /** The wall clock minus `at`, in milliseconds. */
  skew: number;
  at: number;
  amends?: Amendment;
}

export const NAME_RULE = "1 to 64 letters, digits or the signs . _ - : and start with a letter or digit";

/** For a kind, a collection or a permission. */
export const isName = (text: unknown): boolean =>
  typeof text === "string" && /^[A-Za-z0-9][\w.:-]{0,63}$/.test(text);

export const notQueued = (code: string, cause: string): AgentError =>
  badInput(code, `The capture was not queued: ${cause}.`);

/** The first 12 bytes of the signed lease's digest. */
export const leaseId = async (signedLease: string): Promise<string> =>
  (await digest(signedLease)).slice(0, 16);

export function recordBytes(
  { kind, lease, uncertain, attachments, skew, at, amends }: Header,
  payload: Bytes,
): Bytes {
  const optional = { ...(uncertain && { uncertain }), ...(attachments.length > 0 && { attachments }) };
  const line = utf8(`${JSON.stringify({ kind, lease, ...optional, skew, at, amends })}\n`);
  if (line.length > limits.RECORD_HEADER_BYTES) {
    throw notQueued("too_large", "its reason and its attachments' names are over 16 KiB together");
  }
  return join([line, payload]);
}

/** As `JSON.stringify`, but a number that JSON cannot hold is refused instead of becoming null. */
export function toJson(value: unknown): string {
  const json = JSON.stringify(value, (key, member: unknown) => {
    if (typeof member !== "number" || Number.isFinite(member)) return member;
    throw new TypeError(`${key || "the value"} is ${member}`);
  }) as string | undefined;
  if (json === undefined) throw new TypeError(`the value is of the type ${typeof value}`);
  return json;
}

/** A capture's value as JSON text. */
export function payloadJson(value: unknown): string {
  try {
    return toJson(value);
  } catch (error) {
    throw notQueued("not_json", `it has no JSON form (${messageOf(error)})`);
  }
}

/** The one JSON value in `json`, without the white space around it. */
export function payloadBytes(
  json: string,
  refuse: (code: string, cause: string) => Error = notQueued,
): Bytes {
  const tooLarge = (): Error => refuse("too_large", "it is larger than the limit of 256 KiB");
  const trimmed = json.trim();
  if (trimmed.length > limits.PAYLOAD_BYTES) throw tooLarge();
  const bytes = utf8(trimmed);
  if (bytes.length > limits.PAYLOAD_BYTES) throw tooLarge();
  if (/\p{Surrogate}/u.test(trimmed)) throw refuse("not_json", "it holds half of a surrogate pair");
  if (isTooDeep(trimmed)) {
    throw refuse("too_deep", `it is nested deeper than the limit of ${limits.PAYLOAD_DEPTH} levels`);
  }
  try {
    JSON.parse(trimmed);
  } catch (error) {
    throw refuse("not_json", `it is not one JSON value (${messageOf(error)})`);
  }
  return bytes;
}

function isTooDeep(json: string): boolean {
  let depth = 0;
  let isInString = false;
  let isEscaped = false;
  for (const character of json) {
    if (isEscaped) isEscaped = false;
    else if (character === '"') isInString = !isInString;
    else if (isInString) isEscaped = character === "\\";
    else if (character === "]" || character === "}") depth--;
    else if ((character === "[" || character === "{") && ++depth > limits.PAYLOAD_DEPTH) return true;
  }
  return false;
}

/** Describes a file, all but its digest. A recorder's `;codecs=` is dropped from the media type. */
export function describe(file: File): Omit<Attachment, "sha256"> {
  if (!(file instanceof File)) throw notQueued("bad_attachment", "an attachment must be a File");
  const { name, size } = file;
  if (size > limits.ATTACHMENT_BYTES) {
    throw notQueued("too_large", "an attachment is larger than the limit of 100 MiB");
  }
  if (!/^[^\p{Cc}\p{Surrogate}/\\]+$/u.test(name) || utf8(name).length > limits.ATTACHMENT_NAME_BYTES) {
    const rule = `1 to ${limits.ATTACHMENT_NAME_BYTES} bytes, with no control character or slash`;
    throw notQueued("bad_attachment", `an attachment's name must be ${rule}`);
  }
  const mediaType = file.type.replace(/\s*;.*/, "") || "application/octet-stream";
  if (!/^[\w.+-]{1,127}\/[\w.+-]{1,127}$/.test(mediaType)) {
    throw notQueued("bad_attachment", "an attachment's media type must look like image/jpeg");
  }
  return { size, name, media_type: mediaType };
}
