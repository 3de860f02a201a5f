// An Express app with a page for people who are signed in, and an API for callers with a token.

import { Refusal } from "@fieldpass/verifier";
import { protect } from "@fieldpass/verifier/express";
import express from "express";
import { backchannelLogout } from "./backchannel.js";
import { port, verifier } from "./fieldpass.js";
import { currentPerson, signInRoutes, withSession } from "./sign-in.js";

const escape = (text: string): string =>
  text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

const app = express();

app.get("/api/reports", protect(verifier, { permissions: ["reports:read"] }), (_request, response) => {
  response.json({ email: response.locals.caller.email });
});

app.post("/backchannel-logout", express.urlencoded(), backchannelLogout);

app.use(withSession, signInRoutes);

app.get("/", async (request, response) => {
  response.set("Cache-Control", "no-store");
  try {
    const { email, roles } = await currentPerson(request);
    response.send(`<p>Signed in as ${escape(`${email} (${roles.join(", ")})`)}</p>
      <form method="post" action="/logout"><button>Sign out</button></form>`);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    response.status(error.status).send(`<p>${error.message}</p><a href="/login">Sign in</a>`);
  }
});

app.listen(port, "127.0.0.1");
