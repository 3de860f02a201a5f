// Sign-in with PKCE. It has two halves, and what lies between them is in the store: the page is gone while
// the browser is at the hub.

import * as oauth from "oauth4webapi";
import type { Core } from "./core.js";
import { AgentError, badInput, is, notAllowed } from "./errors.js";
import { clientOf, correctTime, requestTokens, serverOf, type Granted } from "./token-endpoint.js";
import { printable } from "./hub-client.js";
import { findOperator, idOf, sidOf, type Operator } from "./operator.js";
import { KIB, OPERATORS } from "./protocol/limits.js";
import { isSecure, toUrl } from "./protocol/link.js";
import { Situation } from "./state.js";
import { describeOperator, requestPersistence, type SignedIn } from "./status.js";
import type { Login } from "./store/metadata.js";
import { newShelf } from "./store/documents.js";
import type { Contents } from "./store/store.js";
import { learnStanding } from "./sync/round.js";

/** An impatient thumb starts several. */
const REMEMBERED = 8;

export interface LoginOptions {
  /** Where the browser comes back to. It must be one of the app's redirects. */
  redirect: string;
  /** The operator's email address. */
  hint?: string;
}

const notAwaited = (): AgentError =>
  badInput(
    "not_awaited",
    "This device is not waiting for that sign-in: it has finished, or began elsewhere.",
  );

export async function beginLogin(core: Core, { redirect, hint = "" }: LoginOptions): Promise<string> {
  const target = toUrl(redirect);
  if (!target || !isSecure(target)) throw badInput("bad_redirect", "The redirect must be an HTTPS URL.");
  if (hint.length > 254 || /\p{Cc}/u.test(hint)) {
    throw badInput("bad_hint", "The hint must be an email address of at most 254 characters.");
  }
  const login = {
    state: oauth.generateRandomState(),
    verifier: oauth.generateRandomCodeVerifier(),
    redirect,
  };
  const { hub, certified } = await core.store.update((contents) => {
    const { identity } = new Situation(core, contents);
    contents.secrets.logins = [login, ...contents.secrets.logins].slice(0, REMEMBERED);
    return identity;
  });
  const query = new URLSearchParams({
    response_type: "code",
    client_id: certified.app,
    redirect_uri: redirect,
    scope: "offline_access",
    state: login.state,
    code_challenge: await oauth.calculatePKCECodeChallenge(login.verifier),
    code_challenge_method: "S256",
    dpop_jkt: certified.jkt,
    ...(hint.trim() && { login_hint: hint.trim() }),
  });
  return `${hub}/oauth/authorize?${query.toString()}`;
}

export async function finishLogin(core: Core, redirectedTo: string): Promise<SignedIn> {
  const url = redirectedTo.length <= 8 * KIB ? toUrl(redirectedTo) : undefined;
  if (!url) throw badInput("bad_redirect", "The redirect is not a URL of at most 8 KiB.");
  const situation = new Situation(core, await core.store.read());
  const login = situation.contents.secrets.logins.find(
    ({ state }) => state === url.searchParams.get("state"),
  );
  if (!login) throw notAwaited();

  const granted = await exchange(core, situation, login, url).catch(async (error: unknown) => {
    if (!is(error, "denied") && !is(error, "refused")) throw error;
    await core.store.update((contents) => takeLogin(contents, login));
    await learnStanding(core);
    throw new AgentError("denied", error);
  });
  const admitted = await core.store.update((contents) => admit(core, contents, login, granted));
  core.stir();
  if (admitted instanceof AgentError) throw admitted;
  void requestPersistence(core);
  return describeOperator(admitted);
}

async function exchange(core: Core, situation: Situation, login: Login, url: URL): Promise<Granted> {
  const [server, client] = [serverOf(situation.identity), clientOf(situation.identity)];
  let answer: URLSearchParams;
  try {
    answer = oauth.validateAuthResponse(server, client, url, login.state);
    if (!answer.get("code")) throw new Error("no code");
  } catch (error) {
    if (!(error instanceof oauth.AuthorizationResponseError)) {
      throw badInput("bad_redirect", "The redirect does not come from this device's hub, or is cut short.");
    }
    const code = printable(url.searchParams.get("error_code") ?? error.error);
    const message = printable(error.error_description ?? "The sign-in was refused.");
    throw new AgentError("denied", { code, message });
  }
  return requestTokens(core, situation, (options) =>
    oauth.authorizationCodeGrantRequest(
      server,
      client,
      oauth.None(),
      answer,
      login.redirect,
      login.verifier,
      options,
    ),
  );
}

/** Returns whether it was still there. */
function takeLogin({ secrets }: Contents, login: Login): boolean {
  const before = secrets.logins;
  secrets.logins = before.filter(({ state }) => state !== login.state);
  return secrets.logins.length < before.length;
}

/** A refusal is returned and not thrown, because its changes must still be stored. */
function admit(core: Core, contents: Contents, login: Login, granted: Granted): Operator | AgentError {
  const { identity } = new Situation(core, contents);
  const { ledger, secrets } = contents;
  const { credentials } = granted;
  const earlier = findOperator(contents, idOf(credentials));
  // A sign-out while the reply was on its way has cancelled this.
  if (!takeLogin(contents, login)) {
    // Or another tab has finished this very sign-in, which must then stand.
    if (!earlier || sidOf(earlier) !== sidOf(credentials)) ledger.signOuts.push(sidOf(credentials));
    return notAwaited();
  }
  if (!earlier && secrets.operators.length >= OPERATORS) {
    ledger.signOuts.push(sidOf(credentials));
    const message = `${OPERATORS} operators are signed in on this device, which is the limit. Sign one out first.`;
    return notAllowed({ code: "too_many_operators", message });
  }
  // The hub leaves the earlier sign-in alone, since it cannot know that its reply arrived.
  if (earlier) ledger.signOuts.push(sidOf(earlier));
  const pin = earlier?.pin && { ...earlier.pin, tries: 0 };
  const operator = { ...credentials, isStale: false, pin, shelf: earlier?.shelf ?? newShelf() };
  secrets.operators = [...secrets.operators.filter((other) => other !== earlier), operator];
  correctTime(core, identity, granted);
  ledger.shift = { current: idOf(operator) };
  new Situation(core, contents).markPresent(operator);
  return operator;
}
