// Reads the forms and work orders that an app's backend publishes. docs/web.md describes the format.

import type { Agent, Document } from "@fieldpass/agent";
import * as v from "valibot";

/** One string, or one for each language. */
const Text = v.union([v.string(), v.record(v.string(), v.string())]);
export type Text = v.InferOutput<typeof Text>;

const areDistinct = (names: string[]): boolean => new Set(names).size === names.length;

const common = {
  name: v.pipe(v.string(), v.regex(/^[A-Za-z]\w{0,63}$/)),
  label: Text,
  required: v.optional(v.boolean(), false),
};

const Field = v.variant("type", [
  v.object({
    ...common,
    type: v.literal("number"),
    unit: v.optional(v.string()),
    min: v.optional(v.number()),
    max: v.optional(v.number()),
    decimals: v.optional(v.pipe(v.number(), v.integer(), v.minValue(0))),
  }),
  v.object({
    ...common,
    type: v.literal("choice"),
    options: v.pipe(
      v.array(v.object({ value: v.string(), label: Text })),
      v.minLength(1),
      v.check((options) => areDistinct(options.map(({ value }) => value)), "Two options have the same value"),
    ),
  }),
  v.object({ ...common, type: v.literal("note") }),
  v.object({ ...common, type: v.literal("photo") }),
  v.object({ ...common, type: v.literal("location") }),
]);
export type Field = v.InferOutput<typeof Field>;
export type FieldOf<Type> = Extract<Field, { type: Type }>;

const Form = v.object({
  kind: v.pipe(v.string(), v.regex(/^[A-Za-z0-9][\w.:-]{0,63}$/)),
  version: v.optional(v.number(), 1),
  order: v.optional(v.number(), 0),
  title: Text,
  fields: v.pipe(
    v.array(Field),
    v.maxLength(200),
    v.check((fields) => areDistinct(fields.map(({ name }) => name)), "Two fields have the same name"),
    v.check(
      (fields) => fields.filter(({ type }) => type === "photo").length <= 16,
      "There are over 16 photos",
    ),
    v.check(
      (fields) =>
        fields.every(
          (field) => field.type !== "number" || (field.min ?? -Infinity) <= (field.max ?? Infinity),
        ),
      "A number's min is over its max",
    ),
  ),
});
export type Form = v.InferOutput<typeof Form> & { key: string };

const Order = v.object({
  title: Text,
  details: v.optional(Text),
  place: v.optional(Text),
  urgent: v.optional(v.boolean(), false),
  form: v.optional(v.string()),
  values: v.optional(v.record(v.string(), v.union([v.string(), v.number()]))),
});
export type Order = v.InferOutput<typeof Order> & { key: string };

export interface Catalogue {
  forms: Form[];
  orders: Order[];
  /** Documents that do not fit the format. One of them does not hide the rest. */
  faults: { name: string; cause: string }[];
}

export async function readCatalogue(agent: Pick<Agent, "read">): Promise<Catalogue> {
  const faults: Catalogue["faults"] = [];
  const parse = async <T>(
    collection: string,
    schema: v.GenericSchema<unknown, T>,
  ): Promise<(T & { key: string })[]> =>
    (await agent.read(collection)).flatMap(({ key, body }: Document) => {
      const { success, output, issues } = v.safeParse(schema, body, { abortEarly: true });
      if (success) return [{ ...output, key }];
      faults.push({
        name: `${collection}/${key}`,
        cause: `${v.getDotPath(issues[0]) ?? "body"}: ${issues[0].message}`,
      });
      return [];
    });
  return {
    forms: (await parse("forms", Form)).sort((a, b) => a.order - b.order),
    orders: (await parse("work_orders", Order)).sort((a, b) => Number(b.urgent) - Number(a.urgent)),
    faults,
  };
}

export const draftName = (source: "form" | "order" | "correct", key: string): string => `${source}/${key}`;

/** What the queue shows of a capture, even after its form has been withdrawn. */
interface Tag {
  title?: Text;
  order?: string;
}

export function writeTag({ title }: Form, order: string | undefined): string {
  const whole = JSON.stringify({ title, order });
  return whole.length <= 1000 ? whole : JSON.stringify({ order });
}

export const readTag = (tag = "{}"): Tag => JSON.parse(tag) as Tag;
