import { redirect } from "next/navigation";
import type { ReactNode } from "react";
import { auth, hubSignOutUrl, signIn, signOut } from "../auth";

async function enter(): Promise<void> {
  "use server";
  await signIn("fieldpass");
}

async function leave(): Promise<void> {
  "use server";
  await signOut({ redirect: false });
  redirect(hubSignOutUrl());
}

export default async function Home(): Promise<ReactNode> {
  const session = await auth();
  if (!session) {
    return (
      <form action={enter}>
        <button>Sign in</button>
      </form>
    );
  }
  if (!session.person) return <p>The sign-in hub cannot be reached. Try again shortly.</p>;
  return (
    <form action={leave}>
      <p>{`Signed in as ${session.person.email} (${session.person.roles.join(", ")})`}</p>
      <button>Sign out</button>
    </form>
  );
}
