// Auth.js with the hub as its provider. The tokens stay in the encrypted cookie, and each read of the
// session checks them.

import { Refusal, type Person } from "@fieldpass/verifier";
import NextAuth from "next-auth";
import type { JWT } from "next-auth/jwt";
import { verifier } from "./fieldpass";

declare module "next-auth" {
  interface Session {
    /** Guard pages with this, not with `user`: it is absent while the sign-in cannot be checked. */
    person?: { email: string; roles: string[] };
  }
}

declare module "next-auth/jwt" {
  interface JWT {
    access_token?: string;
    refresh_token?: string;
  }
}

const {
  FIELDPASS_ISSUER: issuer = "",
  FIELDPASS_CLIENT_ID: clientId = "",
  FIELDPASS_CLIENT_SECRET: clientSecret = "",
} = process.env;

/** Refreshes the tokens. Null signs the person out, so it is given only when the hub refuses the refresh. */
async function refreshed(token: JWT): Promise<JWT | null> {
  const form = { grant_type: "refresh_token", refresh_token: token.refresh_token ?? "" };
  const body = new URLSearchParams({ ...form, client_id: clientId, client_secret: clientSecret });
  try {
    const response = await fetch(`${issuer}/oauth/token`, {
      method: "POST",
      body,
      signal: AbortSignal.timeout(10_000),
    });
    const { access_token, refresh_token, error } = (await response.json()) as JWT;
    if (error === "invalid_grant") return null;
    return response.ok ? { ...token, access_token, refresh_token } : token;
  } catch {
    return token;
  }
}

function check(token: JWT): Promise<Person | Refusal> {
  return verifier.verifySession(token.access_token).catch((error: unknown) => {
    if (error instanceof Refusal) return error;
    throw error;
  });
}

export const { auth, handlers, signIn, signOut } = NextAuth({
  providers: [
    {
      id: "fieldpass",
      name: "Fieldpass",
      type: "oidc",
      issuer,
      clientId,
      clientSecret,
      authorization: { params: { scope: "openid email profile offline_access" } },
      checks: ["pkce", "state", "nonce"],
    },
  ],
  events: {
    // Revoke the token here, since the hub's logout page ends only the sign-ins that its own cookie still
    // names.
    async signOut(message) {
      const token = "token" in message ? message.token?.refresh_token : undefined;
      if (!token) return;
      const body = new URLSearchParams({ token, client_id: clientId, client_secret: clientSecret });
      await fetch(`${issuer}/oauth/revoke`, { method: "POST", body, signal: AbortSignal.timeout(10_000) });
    },
  },
  callbacks: {
    async jwt({ token, account }) {
      if (account)
        return { ...token, access_token: account.access_token, refresh_token: account.refresh_token };
      const verdict = await check(token);
      if (!(verdict instanceof Refusal) || verdict.code === "hub_unavailable") return token;
      return verdict.code === "token_expired" ? refreshed(token) : null;
    },
    async session({ session, token }) {
      const verdict = await check(token);
      if (verdict instanceof Refusal) return session;
      return { ...session, person: { email: verdict.email, roles: verdict.roles } };
    },
  },
});

export function hubSignOutUrl(): string {
  const query = new URLSearchParams({
    client_id: clientId,
    post_logout_redirect_uri: `${process.env.AUTH_URL ?? ""}/`,
  });
  return `${issuer}/oauth/logout?${query.toString()}`;
}
