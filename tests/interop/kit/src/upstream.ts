// npm's `oidc-provider` as the hub's provider, with the claims that Entra or Google would give.

import { createHash, generateKeyPairSync, randomUUID } from "node:crypto";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Configuration, Provider } from "oidc-provider";
import type { Scope } from "./scope.js";

const TENANT = "11111111-1111-1111-1111-111111111111";
const CLIENT = { client_id: "fieldpass", client_secret: randomUUID() };

type Kind = "entra" | "google";

export interface Account {
  /** How they authenticate. Neither provider says so unless it is set up to. */
  amr?: string[];
  /** Changes to the usual claims. */
  claims?: Record<string, unknown>;
}

const hex = (text: string): string => createHash("sha256").update(text).digest("hex");

const SHAPES = {
  entra: {
    path: `/${TENANT}/v2.0`,
    settings: `tenants = { "${TENANT}" = ["example.com"] }`,
    scopes: {
      email: ["email"],
      profile: ["name", "oid", "preferred_username"],
      openid: ["tid", "ver", "acct"],
    },
    claims: (email: string) => ({
      tid: TENANT,
      oid: hex(email).replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, "$1-$2-$3-$4-$5"),
      preferred_username: email,
      ver: "2.0",
      acct: 0,
    }),
  },
  google: {
    path: "",
    settings: "",
    scopes: { email: ["email", "email_verified", "hd"], profile: ["name"], openid: ["azp"] },
    claims: (email: string) => ({
      email,
      email_verified: true,
      hd: email.split("@")[1],
      azp: CLIENT.client_id,
    }),
  },
};

export class Upstream {
  /** By address. Any other address has an ordinary account. */
  readonly accounts = new Map<string, Account>();
  /** The parameters of each authorization request so far. */
  readonly visits: URLSearchParams[] = [];
  /** Who signs in when the request has no `login_hint`. */
  atKeyboard: string | undefined;
  /** This provider's section of `fieldpass.toml`. */
  settings = "";

  static async start(scope: Scope, kind: Kind, hubIssuer: string): Promise<Upstream> {
    // Loaded late, so that tests with no upstream do not pay for it.
    const { Provider } = await import("oidc-provider");
    const upstream = new Upstream();
    const { path, settings } = SHAPES[kind];
    const { url } = await scope.listen((request, response) => {
      const { pathname, searchParams } = new URL(request.url ?? "/", url);
      if (pathname === `${path}/auth`) upstream.visits.push(searchParams);
      if (pathname.startsWith("/interaction/")) {
        upstream.#authenticate(provider, request, response).catch((error: unknown) => {
          response.writeHead(500).end(String(error));
        });
      } else if (pathname.startsWith(`${path}/`)) {
        // The provider works out where it is mounted from these two.
        Object.assign(request, { originalUrl: request.url, url: request.url?.slice(path.length) });
        void serve(request, response);
      } else response.writeHead(404).end();
    });
    const provider = new Provider(url + path, await upstream.#configuration(kind, hubIssuer));
    const serve = provider.callback();
    upstream.settings = `
[providers.${kind}]
kind = "${kind}"
issuer = "${url}"
client_id = "${CLIENT.client_id}"
client_secret = "${CLIENT.client_secret}"
${settings}
`;
    return upstream;
  }

  async #configuration(kind: Kind, hubIssuer: string): Promise<Configuration> {
    const { interactionPolicy } = await import("oidc-provider");
    const { scopes, claims } = SHAPES[kind];
    const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
    const policy = interactionPolicy.base();
    policy.add(new interactionPolicy.Prompt({ name: "select_account", requestable: true }), 0);
    // As if an administrator had consented for everyone.
    policy.get("consent")?.checks.clear();
    return {
      clients: [
        { ...CLIENT, redirect_uris: [`${hubIssuer}/api/v1/auth/${kind}/callback`], require_auth_time: true },
      ],
      jwks: { keys: [key] },
      claims: { ...scopes, openid: ["sub", "amr", ...scopes.openid] },
      // Both put a person's claims in the ID token itself, under an opaque subject.
      conformIdTokenClaims: false,
      subjectTypes: ["pairwise"],
      pairwiseIdentifier: (_context, email) => hex(`${kind} ${email}`).slice(0, 21),
      findAccount: (_context, email) => ({
        accountId: email,
        claims: () => ({
          sub: email,
          name: "Member of staff",
          ...claims(email),
          ...this.accounts.get(email)?.claims,
        }),
      }),
      async loadExistingGrant({ oidc }) {
        const grant = new oidc.provider.Grant({
          clientId: CLIENT.client_id,
          accountId: oidc.session?.accountId,
        });
        grant.addOIDCScope("openid email profile");
        await grant.save();
        return grant;
      },
      interactions: { policy },
      features: { devInteractions: { enabled: false } },
      // Cookies are shared between the ports of one host.
      cookies: {
        keys: [randomUUID()],
        names: { session: `${kind}_session`, interaction: `${kind}_interaction`, resume: `${kind}_resume` },
      },
      ttl: { AccessToken: 3600, Grant: 3600, IdToken: 3600, Interaction: 600, Session: 3600 },
    };
  }

  async #authenticate(provider: Provider, request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { login_hint: hint } = (await provider.interactionDetails(request, response)).params;
    const accountId = typeof hint === "string" ? hint : this.atKeyboard;
    if (accountId === undefined) throw new Error("Nobody is at the keyboard.");
    const login = { accountId, amr: this.accounts.get(accountId)?.amr };
    await provider.interactionFinished(request, response, { login, select_account: {} });
  }
}
