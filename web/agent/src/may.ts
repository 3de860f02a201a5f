// Checks whether an operator may do something, from their lease. It needs no network, and the hub checks a
// capture again when it arrives.

import type { Core } from "./core.js";
import { AgentError, badInput, messageOf } from "./errors.js";
import type { LazyJudge } from "./judge.js";
import { decision, isFacts, own, parseBook } from "./protocol/policy.js";
import type { Decision, Facts, Question } from "./protocol/policy.js";
import { isName, NAME_RULE, payloadBytes, toJson } from "./protocol/record.js";
import { readSnapshot, type Snapshot } from "./state.js";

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

/**
 * Whether every string in it is valid Unicode. Neither the hub nor Cedar accepts half of a surrogate pair.
 */
const isWellFormed = (value: unknown): boolean =>
  typeof value === "object" && value !== null
    ? Object.entries(value).flat().every(isWellFormed)
    : typeof value !== "string" || !/\p{Surrogate}/u.test(value);

function facts(of: string, given: unknown): Facts {
  const value = asJson(of, given);
  if (!isFacts(value) || !isWellFormed(value)) throw refused(`its ${of} must be a JSON object`);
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
  const outer = isFacts(payload) && isWellFormed(payload) ? payload : {};
  // A form has its answers under `values`.
  const values = own(outer, "values");
  const members = { ...(isFacts(values) ? values : {}), ...outer };
  return answer(core, judge, (snapshot) => {
    const action = own(parseBook(snapshot.workingOperator().policies ?? "{}").captures, kind);
    return action === undefined ? undefined : { action, resource: members, context: members };
  });
}

/** Decides the question that `ask` gives. If it gives none, the action is allowed. */
async function answer(
  core: Core,
  judge: LazyJudge,
  ask: (snapshot: Snapshot) => Question | undefined,
): Promise<Decision> {
  const snapshot = await readSnapshot(core);
  const { lease, policies } = snapshot.workingOperator();
  const question = ask(snapshot);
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
    const circumstances = { principal: lease.judged.principal, now: snapshot.now, isOnDevice: true };
    return judge.loaded(parseBook(policies ?? ""), question, circumstances);
  } catch (cause) {
    const message = `This agent cannot read the app's policies: ${messageOf(cause)}.`;
    throw new AgentError("failed", { code: "policies_unreadable", message }, { cause });
  }
}
