// IT's side of the hub: the admin routes, as the first Owner.

import { discover, signIn } from "./client.js";

export const OWNER = "it@example.com";

export interface App {
  id: string;
  secret: string;
  serviceToken: string;
}

export interface Grant {
  app: string;
  role: string;
  plant?: string;
  action?: "grant" | "replace" | "revoke";
}

export interface Registered {
  id: string;
  email: string;
}

export class Admin {
  #registered = 0;

  private constructor(
    private readonly issuer: string,
    private readonly token: string,
  ) {}

  static async signIn(issuer: string): Promise<Admin> {
    const tokens = await signIn(await discover(issuer, "console"), { provider: "entra", login_hint: OWNER });
    return new Admin(issuer, tokens.access_token);
  }

  async call<Answer>(method: string, path: string, body?: object): Promise<Answer> {
    const response = await fetch(`${this.issuer}/api/v1/admin${path}`, {
      method,
      headers: { Authorization: `Bearer ${this.token}`, "Content-Type": "application/json" },
      body: JSON.stringify(body),
    });
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path} answered ${response.status}: ${text}`);
    return JSON.parse(text || "null") as Answer;
  }

  /** A confidential desktop app whose `member` may read reports, unless `rules` says otherwise. */
  async addApp(id: string, rules: object = {}): Promise<App> {
    const { client_secret: secret = "" } = await this.call<{ client_secret?: string }>("PUT", `/apps/${id}`, {
      name: id,
      confidential: true,
      loopback_redirects: true,
      roles: { member: ["reports:read"], guest: [] },
      ...rules,
    });
    const { token } = await this.call<{ token: string }>("POST", `/apps/${id}/service-tokens`);
    return { id, secret, serviceToken: token };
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

  async grant(person: Registered, grant: Grant): Promise<void> {
    await this.call("POST", `/users/${person.id}/grants`, grant);
  }

  async disable(person: Registered): Promise<void> {
    await this.call("POST", `/users/${person.id}/disable`, { reason: "left the company" });
  }
}
