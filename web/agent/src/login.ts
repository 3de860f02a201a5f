// Sign-in with PKCE. It has two steps. The state between them is kept in the store, because the page is gone
// while the browser is at the hub.

import * as oauth from "oauth4webapi";
import type { Core } from "./core.js";
import { AgentError, badInput, is, notAllowed } from "./errors.js";
import { clientOf, correctTime, requestTokens, serverOf, type IssuedTokens } from "./token-endpoint.js";
import { printable } from "./hub-client.js";
import { findOperator, idOf, sidOf, type Operator } from "./operator.js";
import { KIB, OPERATORS } from "./protocol/limits.js";
import { isSecure, toUrl } from "./protocol/link.js";
import { Snapshot } from "./state.js";
import { describeOperator, requestPersistence, type SignedIn } from "./status.js";
import { addressesOf, type PendingLogin } from "./store/metadata.js";
import { newDocumentCache } from "./store/documents.js";
import type { Contents } from "./store/store.js";
import { fetchStanding } from "./sync/round.js";

/** How many unfinished sign-ins are remembered. An operator who taps twice starts more than one. */
const MAX_PENDING = 8;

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
    const { identity } = new Snapshot(core, contents);
    contents.secrets.logins = [login, ...contents.secrets.logins].slice(0, MAX_PENDING);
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
  const snapshot = new Snapshot(core, await core.store.read());
  const login = snapshot.contents.secrets.logins.find(({ state }) => state === url.searchParams.get("state"));
  if (!login) throw notAwaited();

  const issued = await exchange(core, snapshot, login, url).catch(async (error: unknown) => {
    if (!is(error, "denied") && !is(error, "refused")) throw error;
    await core.store.update((contents) => takePendingLogin(contents, login));
    await fetchStanding(core);
    throw new AgentError("denied", error);
  });
  const signedIn = await core.store.update((contents) => storeSignIn(core, contents, login, issued));
  core.notifyNewWork();
  if (signedIn instanceof AgentError) throw signedIn;
  void requestPersistence(core);
  return describeOperator(signedIn);
}

async function exchange(
  core: Core,
  snapshot: Snapshot,
  login: PendingLogin,
  url: URL,
): Promise<IssuedTokens> {
  // After a move, the hub names the address at which this device last synced.
  const issuer = addressesOf(snapshot.identity).find((address) => address === url.searchParams.get("iss"));
  const server = { ...serverOf(snapshot.identity), ...(issuer && { issuer }) };
  const client = clientOf(snapshot.identity);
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
  return requestTokens(core, snapshot, (options) =>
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

/** Removes a pending sign-in. Returns whether it was still there. */
function takePendingLogin({ secrets }: Contents, login: PendingLogin): boolean {
  const before = secrets.logins;
  secrets.logins = before.filter(({ state }) => state !== login.state);
  return secrets.logins.length < before.length;
}

/** A refusal is returned and not thrown, because its changes must still be stored. */
function storeSignIn(
  core: Core,
  contents: Contents,
  login: PendingLogin,
  issued: IssuedTokens,
): Operator | AgentError {
  const { identity } = new Snapshot(core, contents);
  const { metadata, secrets } = contents;
  const { credentials } = issued;
  const earlier = findOperator(contents, idOf(credentials));
  // The sign-in is no longer pending if a sign-out cancelled it while the reply was on its way.
  if (!takePendingLogin(contents, login)) {
    // Another tab may instead have finished this same sign-in. It must then not be ended.
    if (!earlier || sidOf(earlier) !== sidOf(credentials)) metadata.signOuts.push(sidOf(credentials));
    return notAwaited();
  }
  if (!earlier && secrets.operators.length >= OPERATORS) {
    metadata.signOuts.push(sidOf(credentials));
    const message = `${OPERATORS} operators are signed in on this device, which is the limit. Sign one out first.`;
    return notAllowed({ code: "too_many_operators", message });
  }
  // The agent ends the earlier sign-in. The hub does not, since it cannot know that its reply arrived.
  if (earlier) metadata.signOuts.push(sidOf(earlier));
  const pin = earlier?.pin && { ...earlier.pin, tries: 0 };
  const operator = { ...credentials, isStale: false, pin, shelf: earlier?.shelf ?? newDocumentCache() };
  secrets.operators = [...secrets.operators.filter((other) => other !== earlier), operator];
  correctTime(core, identity, issued);
  metadata.shift = { current: idOf(operator) };
  new Snapshot(core, contents).recordActivity(operator);
  return operator;
}
