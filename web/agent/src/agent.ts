// The `Agent` class, through which an app does everything.

import { amend, withdraw, type AmendOptions, type WithdrawOptions } from "./amend.js";
import { capture, type Captured, type CaptureOptions } from "./capture.js";
import { Core, type AgentOptions } from "./core.js";
import * as drafts from "./drafts.js";
import { abandonKeys, enroll } from "./enroll.js";
import { asAgentError } from "./errors.js";
import type { AgentEvent } from "./events.js";
import { history, type Entry } from "./history.js";
import { LazyJudge, type PolicyOptions } from "./judge.js";
import { beginLogin, finishLogin, type LoginOptions } from "./login.js";
import { may, mayCapture } from "./may.js";
import type { AuthorOptions } from "./operator.js";
import { recentCaptures, reviews, show, type OwnCapture, type Review } from "./own-captures.js";
import type { Decision } from "./protocol/policy.js";
import { payloadJson } from "./protocol/record.js";
import { read } from "./reads.js";
import * as shift from "./shift.js";
import { dismissLosses, requestPersistence, status, type SignedIn, type Status } from "./status.js";
import type { Document } from "./store/documents.js";
import { SyncRun, type Report } from "./sync/run.js";
import { watch } from "./sync/watch.js";
import { headers, withLiveToken, type AuthHeaders } from "./tokens.js";

/** Every tab of an origin may have one, and they share one device. Methods reject with an `AgentError`. */
export class Agent {
  readonly #core: Core;
  readonly #judge: LazyJudge;
  readonly #life = new AbortController();
  #isWatching = false;

  /** Stores nothing before an enrolment. Throws if the browser lacks something that the agent needs. */
  constructor(options: AgentOptions & PolicyOptions = {}) {
    this.#core = new Core(options);
    this.#judge = new LazyJudge(this.#core, options.policies);
  }

  /** Needs no network, and works in every state. */
  status(): Promise<Status> {
    return this.#run(status);
  }

  /** Subscribes to the events of every tab and the service worker. Returns the function that unsubscribes. */
  subscribe(listener: (event: AgentEvent) => void): () => void {
    return this.#core.events.on((message) => {
      if (message.type !== "stirred" && message.type !== "link") listener(message);
    });
  }

  /**
   * Enrols this browser with a Plant Head's link, and gives the device's id. It is safe to repeat. A device
   * whose keys are gone enrols as a new one, and its unsent work then goes to a reviewer. An enrolled device
   * that is given a link of its own hub at a new address follows the hub there, and does not spend the link.
   */
  enroll(link: string): Promise<string> {
    return this.#run((core) => enroll(core, link));
  }

  /**
   * Gives up the keys, when `keys_locked` never ends. It has the effect of lost keys, so ask the operator
   * first.
   */
  abandonKeys(): Promise<void> {
    return this.#run(abandonKeys);
  }

  /** Gives the address to send the browser to. */
  beginLogin(options: LoginOptions): Promise<string> {
    return this.#run((core) => beginLogin(core, options));
  }

  /**
   * Takes the address that the browser came back to, once. The operator becomes the current one, and others
   * stay signed in. If the hub cannot be reached, it may be repeated for two minutes.
   */
  finishLogin(redirectedTo: string): Promise<SignedIn> {
    return this.#run((core) => finishLogin(core, redirectedTo));
  }

  /** Erases the tokens and documents of the current operator, or of another. Their queued work still uploads. */
  logout(email?: string): Promise<void> {
    return this.#run((core) => shift.logout(core, email));
  }

  /** Queues one value of up to 256 KiB as JSON, and resolves once it is durable. */
  async capture(kind: string, value: unknown, options: CaptureOptions = {}): Promise<Captured> {
    return this.captureJson(kind, payloadJson(value), options);
  }

  /** As `capture`, for JSON text that must arrive byte for byte. */
  captureJson(kind: string, json: string, options: CaptureOptions = {}): Promise<Captured> {
    return this.#run((core) => capture(core, kind, json, options));
  }

  /**
   * Queues a correction of one of the operator's own captures. `value` is the whole corrected value. The earlier
   * attachments still stand, so attach only new ones.
   */
  async amend(id: string, value: unknown, options: AmendOptions = {}): Promise<Captured> {
    return this.amendJson(id, payloadJson(value), options);
  }

  /** As `amend`, for JSON text that must arrive byte for byte. */
  amendJson(id: string, json: string, options: AmendOptions = {}): Promise<Captured> {
    return this.#run((core) => amend(core, id, json, options));
  }

  /** Queues word that one of the operator's own captures should never have been made. */
  withdraw(id: string, options: WithdrawOptions = {}): Promise<Captured> {
    return this.#run((core) => withdraw(core, id, options));
  }

  /** One of the operator's own captures, with its value. It may be one that only a review describes. */
  show(id: string): Promise<OwnCapture> {
    return this.#run((core) => show(core, id));
  }

  /** The operator's own captures on this device, newest first, with their values. */
  recentCaptures(limit = 100): Promise<OwnCapture[]> {
    return this.#run((core) => recentCaptures(core, limit));
  }

  /** What reviewers have said of the operator's captures, newest first, as of the last sync. */
  reviews(): Promise<Review[]> {
    return this.#run(reviews);
  }

  /** Whether the operator's roles, and the app's policies if it has any, allow an action. It needs no network. */
  may(action: string, resource: object = {}, context: object = {}): Promise<Decision> {
    return this.#run((core) => may(core, this.#judge, { action, resource, context }));
  }

  /** What the app's policies will say of a capture when it arrives. `capture` itself does not ask. */
  mayCapture(kind: string, value: unknown): Promise<Decision> {
    return this.#run((core) => mayCapture(core, this.#judge, kind, value));
  }

  /** The device's captures, newest first: those that are unsent, and those sent in the last week. */
  captures(limit = 100): Promise<Entry[]> {
    return this.#run((core) => history(core, limit));
  }

  /** The operator's documents in a collection, in order of key. An unknown collection is empty. */
  read(collection: string): Promise<Document[]> {
    return this.#run((core) => read(core, collection));
  }

  async readOne(collection: string, key: string): Promise<Document | undefined> {
    return (await this.#run((core) => read(core, collection, key)))[0];
  }

  /** Replaces the value of one of the operator's drafts, and leaves its files. */
  saveDraft(name: string, value: unknown, options: AuthorOptions = {}): Promise<void> {
    return this.#run((core) => drafts.saveDraft(core, name, value, options));
  }

  /** Puts a file in a draft's slot, or with no file empties the slot. */
  saveDraftFile(name: string, slot: string, file?: File, options: AuthorOptions = {}): Promise<void> {
    return this.#run((core) => drafts.saveDraftFile(core, name, slot, file, options));
  }

  draft(name: string): Promise<drafts.Draft | undefined> {
    return this.#run((core) => drafts.readDraft(core, name));
  }

  /** The names of the operator's drafts. */
  drafts(): Promise<string[]> {
    return this.#run(drafts.draftNames);
  }

  discardDraft(name: string, options: AuthorOptions = {}): Promise<void> {
    return this.#run((core) => drafts.discardDraft(core, name, options));
  }

  /** The operator must be unlocked, or have just signed in, which is the way back from a forgotten PIN. */
  setPin(pin: string): Promise<void> {
    return this.#run((core) => shift.setPin(core, pin));
  }

  /** Too many wrong PINs in a row remove the operator's sign-in and keep their queued work. */
  unlock(pin: string): Promise<void> {
    return this.#run((core) => shift.unlock(core, pin));
  }

  /** An operator with a PIN must give it again. */
  lock(): Promise<void> {
    return this.#run(shift.lock);
  }

  /** Makes another signed-in operator the current one. `pin` is needed if they have one. */
  switchOperator(email: string, pin?: string): Promise<void> {
    return this.#run((core) => shift.switchOperator(core, email, pin));
  }

  /**
   * Puts off the idle lock. Call it on a touch or a key press. Reads do not count, since pages make them by
   * themselves.
   */
  noteActivity(): Promise<void> {
    return this.#run(shift.noteActivity);
  }

  /** It is bound to the device's key, so send it with `headers`. The network is needed only to renew it. */
  accessToken(): Promise<string> {
    return this.#run(async (core) => (await withLiveToken(core)).workingOperator().accessToken);
  }

  /** For one request to an app's API. `nonce` is that API's last `DPoP-Nonce`, if it uses them. */
  headers(method: string, url: string | URL, nonce?: string): Promise<AuthHeaders> {
    return this.#run((core) => headers(core, method, url, nonce));
  }

  /** Tries at once and does all that it can. It resolves when nothing is left to send. */
  sync(signal?: AbortSignal): Promise<Report> {
    return this.#run((core) => new SyncRun(core, signal ?? this.#life.signal).run());
  }

  /** Syncs until `close`: now, on focus, on reconnect, and whenever there is something to send or receive. */
  watch(): void {
    if (!this.#isWatching) void watch(this.#core, this.#life.signal);
    this.#isWatching = true;
  }

  /** Asks again for storage that the browser will not evict. Enrolment and each sign-in ask by themselves. */
  requestPersistence(): Promise<boolean> {
    return this.#run(requestPersistence);
  }

  /** Empties `losses`, once the operator has seen them. */
  dismissLosses(): Promise<void> {
    return this.#run(dismissLosses);
  }

  close(): void {
    this.#life.abort();
    this.#core.close();
  }

  async #run<T>(operation: (core: Core) => Promise<T>): Promise<T> {
    try {
      return await operation(this.#core);
    } catch (error) {
      throw asAgentError(error);
    }
  }
}
