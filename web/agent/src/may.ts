// "May I?", answered from the lease. It needs no network, and the hub judges a capture again when it arrives.

import type { Core } from "./core.js";
import { AgentError, badInput, messageOf } from "./errors.js";
import type { LazyJudge } from "./judge.js";
import { decision, isFacts, own, parseBook } from "./protocol/policy.js";
import type { Decision, Facts, Question } from "./protocol/policy.js";
import { isName, NAME_RULE, payloadBytes, toJson } from "./protocol/record.js";
import { observe, type Situation } from "./state.js";

const refused = (cause: string): AgentError => badInput("bad_question", `That cannot be asked: ${cause}.`);

/** The value as the hub would read it. */
function asJson(of: string, value: unknown): unknown {
  try {
    const json = toJson(value);
    payloadBytes(json, (_code, cause) => new Error(cause));
    return JSON.parse(json);
  } catch (error) {
    throw refused(`its ${of}: ${messageOf(error)}`);
  }
}

/** Half of a surrogate pair is no text to the hub or to Cedar. */
const isWhole = (value: unknown): boolean =>
  typeof value === "object" && value !== null
    ? Object.entries(value).flat().every(isWhole)
    : typeof value !== "string" || !/\p{Surrogate}/u.test(value);

function facts(of: string, given: unknown): Facts {
  const value = asJson(of, given);
  if (!isFacts(value) || !isWhole(value)) throw refused(`its ${of} must be a JSON object`);
  return value;
}

export async function may(
  core: Core,
  judge: LazyJudge,
  { action, resource, context }: { action: string; resource: unknown; context: unknown },
): Promise<Decision> {
  if (!isName(action)) throw refused(`a permission must be ${NAME_RULE}`);
  const question = { action, resource: facts("resource", resource), context: facts("context", context) };
  return answer(core, judge, () => question);
}

export async function mayCapture(
  core: Core,
  judge: LazyJudge,
  kind: string,
  value: unknown,
): Promise<Decision> {
  if (!isName(kind)) throw refused(`a capture's kind must be ${NAME_RULE}`);
  const payload = asJson("payload", value);
  const outer = isFacts(payload) && isWhole(payload) ? payload : {};
  // A form has its answers under `values`.
  const values = own(outer, "values");
  const members = { ...(isFacts(values) ? values : {}), ...outer };
  return answer(core, judge, (situation) => {
    const action = own(parseBook(situation.working().policies ?? "{}").captures, kind);
    return action === undefined ? undefined : { action, resource: members, context: members };
  });
}

/** Where `ask` finds nothing to ask, nothing forbids. */
async function answer(
  core: Core,
  judge: LazyJudge,
  ask: (situation: Situation) => Question | undefined,
): Promise<Decision> {
  const situation = await observe(core);
  const [{ lease, policies }, question] = [situation.working(), ask(situation)];
  if (question && !lease.permissions.includes(question.action)) {
    return decision("no_permission", `None of your roles has the permission ${question.action}.`);
  }
  if (!question || !lease.judged) return decision("allowed", "Allowed.");
  if (!judge.loaded) {
    // A download can outlast a shift or a lease, so the question is put afresh.
    await judge.load();
    return answer(core, judge, ask);
  }
  try {
    const circumstances = { principal: lease.judged.principal, now: situation.now, isOnDevice: true };
    return judge.loaded(parseBook(policies ?? ""), question, circumstances);
  } catch (cause) {
    const message = `This agent cannot read the app's policies: ${messageOf(cause)}.`;
    throw new AgentError("failed", { code: "policies_unreadable", message }, { cause });
  }
}
