// Filling in one form, by itself or for a work order.

import type { VNode } from "preact";
import { FormBody } from "../forms/body.js";
import { draftName, readCatalogue, writeTag } from "../forms/documents.js";
import { answerTo, RECENT } from "../forms/recorded.js";
import { useAgent, useQuery } from "../hooks.js";
import { Back, Notice, ErrorNotice, Screen } from "../components.js";
import { pathTo } from "../route.js";
import { useText, useStrings } from "../i18n/index.js";

interface FormScreenProps {
  source: "form" | "order";
  name: string;
  /** Whose form it is. Another tab can change the shift before this one hears of it. */
  author: string;
}

export function FormScreen({ source, name, author }: FormScreenProps): VNode {
  const agent = useAgent();
  const strings = useStrings();
  const text = useText();
  // Read once, so that a form does not change or vanish under the operator's hands.
  const { value, error } = useQuery(undefined, async (agent) => {
    const [{ forms, orders }, saved, recent] = await Promise.all([
      readCatalogue(agent),
      agent.draft(draftName(source, name)),
      source === "order" ? agent.recentCaptures(RECENT) : [],
    ]);
    const order = source === "order" ? orders.find(({ key }) => key === name) : undefined;
    const form = forms.find(({ key }) => key === (source === "order" ? order?.form : name));
    return { order, saved, form, answer: answerTo(name, recent) };
  });
  const { form, order, saved, answer } = value ?? {};
  return (
    <>
      <Back href={pathTo("work")} />
      <ErrorNotice error={error} />
      {value && (
        <Screen title={text((order ?? form)?.title) || name}>
          {order && (
            <p class="order">
              <small>{[order.key, text(order.place)].filter(Boolean).join(" · ")}</small>
              {text(order.details)}
            </p>
          )}
          {answer && (
            <a class="button" href={pathTo("capture", answer.id)}>
              {strings.seeAnswer}
            </a>
          )}
          {form && (
            <FormBody
              form={form}
              given={order?.values}
              saved={saved}
              author={author}
              name={draftName(source, name)}
              payloadOf={(values) => ({
                form: form.key,
                version: form.version,
                work_order: order?.key,
                values,
              })}
              send={(payload, options) =>
                agent.capture(form.kind, payload, { ...options, tag: writeTag(form, order?.key) })
              }
            />
          )}
          {!form && (!order || order.form !== undefined) && <Notice tone="warning">{strings.notHere}</Notice>}
        </Screen>
      )}
    </>
  );
}
