// Schemas for what the hub sends. Unknown fields are ignored, absent ones take their defaults, and times
// become milliseconds. A word from a later hub gets the meaning that neither loses work nor keeps access open.

import * as v from "valibot";
import { isHubAddress } from "./link.js";
import { isFacts, type Facts } from "./policy.js";

const text = v.string();
export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const flag = v.optional(v.boolean(), false);
export const time = v.pipe(text, v.transform(Date.parse), v.number());
const list = <Item extends v.GenericSchema>(
  item: Item,
): v.OptionalSchema<v.ArraySchema<Item, undefined>, []> => v.optional(v.array(item), []);

/** One of `words`, or `other` for a word that is not among them. */
export const word = <const Word extends string, const Other>(
  words: Word[],
  other: Other,
): v.GenericSchema<string, Word | Other> =>
  v.pipe(
    text,
    v.transform((given) => words.find((known) => known === given) ?? other),
  );

/** The extensions of the protocol that this agent understands. The hub uses no others. */
export const UNDERSTOOD = ["moved"];

/** For when the agent stops something because of a word that it does not know. */
export const NOT_UNDERSTOOD = {
  code: "update_required",
  message: "This app does not understand the hub's answer. Update it; your work is kept.",
};

export const PublicKey = v.object({ kty: v.literal("EC"), crv: v.literal("P-256"), x: text, y: text });
export type PublicKey = v.InferOutput<typeof PublicKey>;

export const KeyCertificate = v.object({ key: PublicKey, epoch: v.optional(count, 0) });

export const EnrollResponse = v.object({ root: PublicKey, answer: text });
export const Enrolled = v.object({ proof: text, time, certificate: text });

export const DeviceCertificate = v.object({ device: text, jkt: text, app: text, plant: text, label: text });
export type DeviceCertificate = v.InferOutput<typeof DeviceCertificate>;

const Policy = v.object({
  kinds: v.nullish(v.array(text), null),
  attachments: flag,
  pin: v.optional(v.picklist(["off", "optional", "required"]), "optional"),
  pin_min_length: v.optional(count, 4),
  pin_tries: v.optional(count, 5),
  idle_lock_seconds: v.optional(count, 300),
});
export type Policy = v.InferOutput<typeof Policy>;

export const Lease = v.object({
  device: text,
  app: text,
  plant: text,
  operator: v.object({ id: text, email: text, name: text }),
  roles: list(text),
  permissions: list(text),
  policy: Policy,
  // Not `v.record`, which drops some names that an attribute may have.
  judged: v.optional(v.object({ policies: text, principal: v.custom<Facts>(isFacts) })),
  issued_at: time,
  expires_at: time,
  tokens: v.object({
    proof: text,
    digest: text,
    sid: text,
    generation: v.optional(count, 0),
    ver: v.optional(count, 0),
    expires_at: time,
  }),
});
export type Lease = v.InferOutput<typeof Lease>;

export type DeviceStanding = "active" | "revoked" | "wiped";
/** Null for an unknown standing. The agent then pauses every operator, and erases nothing. */
const Standing = word<DeviceStanding, null>(["active", "revoked", "wiped"], null);

/** The fields of an answer that make up a wipe order. An agent obeys it even if it cannot read the rest. */
export const SignedStanding = v.object({ proof: text, device: text, standing: Standing });

export const ordersWipe = ({ standing }: { standing: DeviceStanding | null }): boolean =>
  standing === "revoked" || standing === "wiped";

const hubAddress = v.pipe(text, v.check(isHubAddress));
/** The hub's notice that it has moved. The root key itself signs it. */
export const Moved = v.object({ proof: text, address: hubAddress, retired: list(hubAddress) });
export type Moved = v.InferOutput<typeof Moved>;

// A later hub may know more reasons to hold a capture. An unknown review is none, so a held capture stays held.
const Outcome = v.object({
  held: v.optional(text),
  review: v.optional(word(["released", "discarded"], undefined)),
  incomplete: flag,
});
export type Outcome = v.InferOutput<typeof Outcome>;

const OperatorVerdict = v.object({
  sid: text,
  // An unknown verdict pauses the operator. A later `good` undoes that.
  verdict: word(["good", "stale", "sign_in_again", "removed"], "sign_in_again"),
  code: v.optional(text, NOT_UNDERSTOOD.code),
  message: v.optional(text, NOT_UNDERSTOOD.message),
  page: v.optional(v.object({ digest: text, cursor: text, reset: flag, more: flag })),
});
export type OperatorVerdict = v.InferOutput<typeof OperatorVerdict>;

const Wanted = v.object({ device: text, sha256: text, offset: v.optional(count, 0) });
export type Wanted = v.InferOutput<typeof Wanted>;
export type AttachmentKey = Omit<Wanted, "offset">;

export const SyncAnswer = v.object({
  ...SignedStanding.entries,
  time,
  operators: list(OperatorVerdict),
  chain_head: v.optional(v.object({ seq: count, hash: text })),
  receipt: v.optional(v.object({ head: text, runs: list(v.object({ count, ...Outcome.entries })) })),
  refusal: v.optional(word(["resend", "upload_closed", "unknown_origin", "unreadable"], "other")),
  followed: list(v.object({ id: text, ...Outcome.entries })),
  wanted: list(Wanted),
  moved: v.optional(text),
});
export type SyncAnswer = v.InferOutput<typeof SyncAnswer>;

/** A change with no `body` is a deletion. A body of null is a document. */
export const Changes = v.array(v.object({ collection: text, key: text, body: v.optional(v.unknown()) }));
export type Changes = v.InferOutput<typeof Changes>;

export const ChunkReply = v.object({ offset: count, done: flag, standing: Standing });
export type ChunkReply = v.InferOutput<typeof ChunkReply>;

/** An RFC 9457 problem, or the token endpoint's error. */
export const Problem = v.object({
  code: text,
  detail: v.optional(text),
  error_description: v.optional(text),
});

export const parseJson = <Schema extends v.GenericSchema>(
  schema: Schema,
  json: string,
): v.InferOutput<Schema> => v.parse(schema, JSON.parse(json));
