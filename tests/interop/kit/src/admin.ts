// IT's side of the hub: the admin routes, as the first Owner, and as the approvers of what that Owner asks for.

import { createHash } from "node:crypto";
import { discover, signIn } from "./client.js";

export const OWNER = "it@example.com";

/** The demo has both already. Another hub gets each when it is first needed. */
const APPROVERS = { confidential: "ict@example.com", secret: "gceo@example.com" };
type Approver = keyof typeof APPROVERS;

export const inDays = (days: number): string => new Date(Date.now() + days * 86_400_000).toISOString();

/** Ids for places. A role at 80 of them is too much for a packed token, so it gives a reference token. */
export const incompressibleIds = (count: number): string[] =>
  Array.from(
    { length: count },
    (_, n) => `p${createHash("sha512").update(String(n)).digest("base64url").slice(0, 60)}`,
  );

export interface App {
  id: string;
  secret: string;
  serviceToken: string;
}

export interface Grant {
  app: string;
  role: string;
  plant?: string;
  project?: string;
  country?: string;
  expires_at?: string;
  action?: "grant" | "replace" | "revoke";
}

export interface Registered {
  id: string;
  email: string;
  provider?: string;
}

export interface ApiToken {
  id: string;
  token: string;
}

export interface ApprovalRequest {
  id: string;
  app: string;
  kind: string;
  steps: { approver: { who: Approver } }[];
}

export class Admin {
  #registered = 0;
  readonly #approvers = new Map<Approver, Promise<Admin>>();

  private constructor(
    private readonly issuer: string,
    private readonly token: string,
  ) {}

  static async signIn(issuer: string, email = OWNER): Promise<Admin> {
    const tokens = await signIn(await discover(issuer, "console"), { provider: "entra", login_hint: email });
    return new Admin(issuer, tokens.access_token);
  }

  /** An object is sent as JSON, and text as it is. */
  async call<Answer>(method: string, path: string, body?: object | string): Promise<Answer> {
    const response = await fetch(`${this.issuer}/api/v1/admin${path}`, {
      method,
      headers: { Authorization: `Bearer ${this.token}`, "Content-Type": "application/json" },
      body: typeof body === "string" ? body : JSON.stringify(body),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path} answered ${response.status}: ${text}`);
    return JSON.parse(text || "null") as Answer;
  }

  /** Each of the request's approvers says yes. */
  async approve({ id, steps }: ApprovalRequest): Promise<void> {
    for (const { approver } of steps) {
      await (await this.#approver(approver.who)).call("POST", `/requests/${id}/approve`, {});
    }
  }

  /** A confidential desktop app whose `member` may read reports, unless `rules` says otherwise. */
  async addApp(id: string, rules: object = {}): Promise<App> {
    const saved = await this.call<{ client_secret?: string; pending?: ApprovalRequest[] }>(
      "PUT",
      `/apps/${id}`,
      {
        name: id,
        confidential: true,
        loopback_redirects: true,
        roles: { member: ["reports:read"], guest: [] },
        ...rules,
      },
    );
    for (const request of saved.pending ?? []) await this.approve(request);
    const { token } = await this.call<{ token: string }>("POST", `/apps/${id}/service-tokens`);
    return { id, secret: saved.client_secret ?? "", serviceToken: token };
  }

  /** Someone new each time, so that tests which share a hub do not depend on one another. */
  async addPerson(grants: Grant[], provider: "entra" | "google" = "entra"): Promise<Registered> {
    const email = `staff${++this.#registered}@${provider === "entra" ? "example.com" : "example.org"}`;
    const person = await this.call<Registered>("POST", "/users", {
      email,
      provider,
      name: "Member of staff",
    });
    for (const grant of grants) await this.grant(person, grant);
    return person;
  }

  /** Sees it through any approval. A Google account's grant must end, and by default does so in 30 days. */
  async grant(person: Registered, grant: Grant): Promise<void> {
    const mustEnd = person.provider === "google" && grant.action !== "revoke";
    const asked = mustEnd ? { expires_at: inDays(30), ...grant } : grant;
    const answer = await this.call<ApprovalRequest | object>("POST", `/users/${person.id}/grants`, asked);
    if ("steps" in answer) await this.approve(answer);
  }

  /** One role at each of many places, in one import. It must need no approval. */
  async grantAt(
    person: Registered,
    { app, role }: Grant,
    kind: "plant" | "project",
    places: string[],
  ): Promise<void> {
    const rows = places.map((place) => `${person.email},${app},${role},${place}\n`);
    const heading = kind === "plant" ? "plant" : "in_project";
    await this.call("POST", "/imports/users", `email,app,role,${heading}\n${rows.join("")}`);
  }

  /** Good for a day, unless `more` says otherwise. One that needs approval is approved and collected. */
  async addApiToken(app: string, abilities: string[], more: object = {}): Promise<ApiToken> {
    const wanted = { name: "Nightly export", app, abilities, expires_at: inDays(1), ...more };
    const asked = await this.call<ApiToken & { status: string }>("POST", "/api-tokens", wanted);
    if (asked.status !== "pending") return asked;
    // A token does not name its request. The list has the newest first.
    const { items } = await this.call<{ items: ApprovalRequest[] }>("GET", "/requests");
    const request = items.find((item) => item.kind === "api_token" && item.app === app);
    if (request) await this.approve(request);
    return this.call("POST", `/api-tokens/${asked.id}/collect`);
  }

  /** The roles that a position gives in an app. */
  async setTemplate(position: string, app: string, roles: { role: string; own?: "plant" }[]): Promise<void> {
    await this.call("PUT", "/templates", { holder: "position", holder_id: position, app, roles });
  }

  async disable(person: Registered): Promise<void> {
    await this.call("POST", `/users/${person.id}/disable`, { reason: "left the company" });
  }

  #approver(who: Approver): Promise<Admin> {
    const email = APPROVERS[who];
    const appoint = async (): Promise<Admin> => {
      await this.call("POST", "/grants", {
        email,
        provider: "entra",
        app: "console",
        role: `${who}_approver`,
      });
      return Admin.signIn(this.issuer, email);
    };
    const approver = this.#approvers.get(who) ?? appoint();
    this.#approvers.set(who, approver);
    return approver;
  }
}
