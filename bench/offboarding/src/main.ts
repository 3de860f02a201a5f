// From the moment that IT asks to disable a person to each app's first refusal of their unexpired token.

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

const PEOPLE = 200;
const BOUND_MS = 1000;
const GIVE_UP_MS = 10_000;

interface Target {
  work: string;
  app: Example;
  tokens: Map<Registered, string>;
  refusedAfterMs: number[];
}

function quantile(samples: number[], share: number): number {
  return samples.toSorted((a, b) => a - b)[Math.round((samples.length - 1) * share)] ?? NaN;
}

async function signInEveryone({ hub, admin }: Company, targets: Target[]): Promise<Registered[]> {
  const people: Registered[] = [];
  while (people.length < PEOPLE) {
    const person = await admin.addPerson(targets.map(({ app }) => ({ app: app.id, role: "member" })));
    const browser = new Browser();
    for (const { app, tokens } of targets) {
      const client = await discover(hub.issuer, app.id, ClientSecretBasic(app.secret));
      tokens.set(person, (await signIn(client, { login_hint: person.email }, browser)).access_token);
    }
    people.push(person);
  }
  return people;
}

async function isAccepted({ app, tokens }: Target, person: Registered): Promise<boolean> {
  const { status } = await readReports(app, tokens.get(person) ?? "");
  if (status !== 200 && status !== 401) throw new Error(`${app.id} answered ${status}`);
  return status === 200;
}

/** Each app is asked again as soon as it answers, so a sample is late by up to two of its requests. */
async function offboard({ admin }: Company, targets: Target[], person: Registered): Promise<number> {
  for (const target of targets) {
    if (!(await isAccepted(target, person)))
      throw new Error(`${target.app.id} refused a person who was active`);
  }
  const start = performance.now();
  const call = admin.disable(person).then(() => performance.now() - start);
  const watching = targets.map(async (target) => {
    while (await isAccepted(target, person)) {
      if (performance.now() - start > GIVE_UP_MS) throw new Error(`${target.app.id} never refused a leaver`);
    }
    target.refusedAfterMs.push(performance.now() - start);
  });
  return (await Promise.all([call, ...watching]))[0];
}

const scope = new Scope();
try {
  const company = await startCompany(scope);
  const target = async (work: string, name: "express" | "django"): Promise<Target> => {
    return { work, app: await startExample(scope, company, name), tokens: new Map(), refusedAfterMs: [] };
  };
  const targets = [
    await target("An Express app refuses a disabled person", "express"),
    await target("A Django app refuses a disabled person", "django"),
  ];
  const callMs: number[] = [];
  for (const person of await signInEveryone(company, targets))
    callMs.push(await offboard(company, targets, person));

  const beside = `the disable call itself, ${quantile(callMs, 0.5).toFixed(1)} ms`;
  for (const { work, refusedAfterMs } of targets) {
    const [median, slow] = [quantile(refusedAfterMs, 0.5), quantile(refusedAfterMs, 0.99)];
    const measured = `${median.toFixed(1)} ms; 99th percentile of ${PEOPLE}, ${slow.toFixed(1)} ms`;
    const holds = slow < BOUND_MS;
    console.log(`| ${work} | ${measured} | ${beside} | 1 s${holds ? "" : " (MISSED)"} |`);
    if (!holds) process.exitCode = 1;
  }
} finally {
  await scope.close();
}
