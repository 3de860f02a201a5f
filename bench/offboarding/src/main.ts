// Times off-boarding: from IT's request to move a person on the org chart, or to disable them, until each app
// first refuses their unexpired token.

import {
  Browser,
  discover,
  readReports,
  Scope,
  signIn,
  startCompany,
  startExample,
  type Company,
  type Example,
  type Registered,
} from "@fieldpass/test-kit";
import { ClientSecretBasic } from "openid-client";

const PEOPLE = Number(process.env.PEOPLE ?? 200);
const BOUND_MS = 1000;
const GIVE_UP_MS = 10_000;

const POSITIONS = [
  { id: "head", title: "Plant Head" },
  { id: "crew", title: "Operator", parent: "head" },
];

interface Target {
  name: string;
  app: Example;
}

/** What IT does to each person in turn, and the refusal that it must lead to. */
interface Change {
  call: string;
  refused: string;
  code: string;
  make: (person: Registered) => Promise<unknown>;
}

function quantile(samples: number[], share: number): number {
  return samples.toSorted((a, b) => a - b)[Math.round((samples.length - 1) * share)] ?? NaN;
}

async function signInEverywhere({ hub }: Company, targets: Target[], person: Registered): Promise<string[]> {
  const browser = new Browser();
  const tokens: string[] = [];
  for (const { app } of targets) {
    const client = await discover(hub.issuer, app.id, ClientSecretBasic(app.secret));
    tokens.push((await signIn(client, { login_hint: person.email }, browser)).access_token);
  }
  return tokens;
}

async function isAccepted(app: Example, token: string, { code }: Change): Promise<boolean> {
  const { status, body } = await readReports(app, token);
  if (status !== 200 && body.code !== code)
    throw new Error(`${app.id} answered ${status} ${String(body.code)}`);
  return status === 200;
}

/**
 * Gives the time of the call, then that of each app's refusal. Each app is asked again as soon as it answers, so a
 * sample is late by up to two of its requests.
 */
async function sample(
  targets: Target[],
  tokens: string[],
  change: Change,
  person: Registered,
): Promise<number[]> {
  const checks = targets.map(
    ({ app }, index) =>
      () =>
        isAccepted(app, tokens[index] ?? "", change),
  );
  for (const check of checks) if (!(await check())) throw new Error("an app refused a good token");
  const start = performance.now();
  const call = change.make(person).then(() => performance.now() - start);
  const watching = checks.map(async (check) => {
    while (await check()) {
      if (performance.now() - start > GIVE_UP_MS) throw new Error(`an app never refused ${change.refused}`);
    }
    return performance.now() - start;
  });
  return Promise.all([call, ...watching]);
}

async function measure(
  company: Company,
  targets: Target[],
  people: Registered[],
  change: Change,
): Promise<void> {
  const tokens = new Map<Registered, string[]>();
  for (const person of people) tokens.set(person, await signInEverywhere(company, targets, person));
  const samples: number[][] = [];
  for (const [person, theirs] of tokens) samples.push(await sample(targets, theirs, change, person));
  const column = (index: number): number[] => samples.map((times) => times[index] ?? NaN);

  const beside = `the ${change.call} call itself, ${quantile(column(0), 0.5).toFixed(1)} ms`;
  for (const [index, { name }] of targets.entries()) {
    const median = quantile(column(index + 1), 0.5);
    const slow = quantile(column(index + 1), 0.99);
    const measured = `${median.toFixed(1)} ms; 99th percentile of ${PEOPLE}, ${slow.toFixed(1)} ms`;
    const holds = slow < BOUND_MS;
    console.log(
      `| ${name} refuses ${change.refused} | ${measured} | ${beside} | 1 s${holds ? "" : " (MISSED)"} |`,
    );
    if (!holds) process.exitCode = 1;
  }
}

const scope = new Scope();
try {
  const company = await startCompany(scope);
  const { admin } = company;
  const rules = { roles: { member: ["reports:read"], head: ["reports:read", "reports:write"] } };
  const targets = [
    { name: "An Express app", app: await startExample(scope, company, "express", rules) },
    { name: "A Django app", app: await startExample(scope, company, "django", rules) },
  ];
  const positionOf = new Map<Registered, string>();
  while (positionOf.size < PEOPLE) positionOf.set(await admin.addPerson([]), "crew");
  const publish = (): Promise<unknown> => {
    const people = [...positionOf].map(([{ email }, position]) => ({ email, position }));
    return admin.call("POST", "/chart", { positions: POSITIONS, people });
  };
  await publish();
  for (const { app } of targets) {
    await admin.setTemplate("crew", app.id, [{ role: "member" }]);
    await admin.setTemplate("head", app.id, [{ role: "head" }]);
  }

  const people = [...positionOf.keys()];
  await measure(company, targets, people, {
    call: "publish",
    refused: "a token that a new org chart made stale",
    code: "token_expired",
    make(person) {
      positionOf.set(person, "head");
      return publish();
    },
  });
  await measure(company, targets, people, {
    call: "disable",
    refused: "a disabled person",
    code: "authentication_required",
    make: (person) => admin.disable(person),
  });
} finally {
  await scope.close();
}
