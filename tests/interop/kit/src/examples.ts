// Registers one of the example apps with a hub, and runs it.

import { randomBytes } from "node:crypto";
import { join } from "node:path";
import type { App } from "./admin.js";
import type { Company } from "./company.js";
import { ROOT, type Process, type Scope } from "./scope.js";

export type ExampleName = "express" | "nextjs" | "django" | "spring";

export interface Example extends App {
  url: string;
  process: Process;
  cookieSecret: string;
  serviceTokenFile: string;
}

// Next.js calls every loopback address localhost.
const urlOf = (name: ExampleName, port: number): string =>
  `http://${name === "nextjs" ? "localhost" : "127.0.0.1"}:${port}`;

const RULES: Record<ExampleName, (url: string) => object> = {
  express: (url) => ({
    redirects: [`${url}/callback`],
    logout_redirects: [`${url}/`],
    backchannel_logout_uri: `${url}/backchannel-logout`,
  }),
  nextjs: (url) => ({ redirects: [`${url}/api/auth/callback/fieldpass`], logout_redirects: [`${url}/`] }),
  django: (url) => ({ redirects: [`${url}/callback`], logout_redirects: [`${url}/`] }),
  spring: () => ({ signing_alg: "RS256" }),
};

export async function startExample(
  scope: Scope,
  { hub, admin }: Company,
  name: ExampleName,
  moreRules: object = {},
): Promise<Example> {
  const port = await scope.freePort();
  const url = urlOf(name, port);
  const app = await admin.addApp(name, { ...RULES[name](url), ...moreRules });
  return runExample(scope, hub.issuer, app, name, port);
}

export async function runExample(
  scope: Scope,
  issuer: string,
  app: App,
  name: ExampleName,
  port: number,
): Promise<Example> {
  const cookieSecret = randomBytes(32).toString("hex");
  const serviceTokenFile = join(scope.folder(), "service-token");
  const process = scope.spawn(join(ROOT, "examples", name, "run"), [], {
    PORT: String(port),
    FIELDPASS_ISSUER: issuer,
    FIELDPASS_CLIENT_ID: app.id,
    FIELDPASS_CLIENT_SECRET: app.secret,
    FIELDPASS_SERVICE_TOKEN: app.serviceToken,
    FIELDPASS_SERVICE_TOKEN_STORE: serviceTokenFile,
    AUTH_SECRET: cookieSecret,
  });
  const url = urlOf(name, port);
  await process.serving(`${url}/api/reports`);
  return { ...app, url, process, cookieSecret, serviceTokenFile };
}

export interface Answer {
  status: number;
  body: Record<string, unknown>;
}

/** The API route that every example has. */
export async function readReports({ url }: Example, token: string): Promise<Answer> {
  const response = await fetch(`${url}/api/reports`, { headers: { Authorization: `Bearer ${token}` } });
  return { status: response.status, body: JSON.parse((await response.text()) || "{}") as Answer["body"] };
}
