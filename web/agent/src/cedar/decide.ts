// Puts a question to Cedar. The answers must match the hub's, which `policy/vectors.json` tests.

import { statefulIsAuthorized, type Response as CedarResponse } from "@cedar-policy/cedar-wasm/web";
import { decision, type Decision, type Judge } from "../protocol/policy.js";
import * as facts from "./facts.js";
import { failure, parse } from "./parse.js";

const undecidable = (cause: string, policies?: string[]): Decision =>
  decision("undecidable", `This cannot be decided: ${cause}.`, policies);

/** Compares by code point, as the hub does. JavaScript's own order is by UTF-16 unit. */
function byCodePoint(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

export const decide: Judge = (book, question, circumstances) => {
  const { setId, messages } = parse(book.text);
  const { id } = circumstances.principal;
  const principal = { type: "User", id: typeof id === "string" ? id : "" };
  const resource = { type: "Resource", id: "asked" };
  try {
    const answer = statefulIsAuthorized({
      preparsedPolicySetId: setId,
      principal,
      action: { type: "Action", id: question.action },
      resource,
      entities: [
        { uid: principal, attrs: facts.all(circumstances.principal), parents: [] },
        { uid: resource, attrs: facts.declared("resource", book.resource, question.resource), parents: [] },
      ],
      context: facts.context(book, question.context, circumstances),
    });
    if (answer.type === "failure") return undecidable(failure(answer).message);
    return explain(answer.response, messages);
  } catch (error) {
    if (error instanceof facts.WrongType) return undecidable(error.message);
    throw error;
  }
};

function explain({ decision: verdict, diagnostics }: CedarResponse, messages: Map<string, string>): Decision {
  const deciding = diagnostics.reason.sort(byCodePoint);
  if (verdict === "deny" && deciding.length > 0) {
    const message = deciding.map((id) => messages.get(id)).find((message) => message !== undefined);
    return decision("forbidden", message ?? "A policy forbids this.", deciding);
  }
  const errors = diagnostics.errors.sort((a, b) => byCodePoint(a.policyId, b.policyId));
  const failing = errors.map(({ policyId }) => policyId);
  if (errors[0]) return undecidable(errors[0].error.message, failing);
  return verdict === "deny"
    ? decision("not_permitted", "No policy permits this.")
    : decision("allowed", "Allowed.", deciding);
}
