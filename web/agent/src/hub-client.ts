// Sends requests to the hub, signed with the device's key.
//
// No reply is trusted here, so a refusal is only reported. The agent's state changes only on a statement that
// the caller has verified against the hub's root key.
//
// A device whose hub has moved keeps the former addresses. It calls them when the hub is not at the new one.

import {
  AgentError,
  asAgentError,
  cancelled,
  isOutage,
  messageOf,
  Unreachable,
  type Reason,
} from "./errors.js";
import { digest, fromUtf8, type Bytes } from "./protocol/bytes.js";
import { readAll } from "./protocol/envelope.js";
import { parseJson, Problem } from "./protocol/messages.js";
import { signProof, type Signer } from "./protocol/proof.js";
import { HOUR, MINUTE, SECOND, stopwatch } from "./time.js";
import { withChildAbort } from "./job-locks.js";

/** The hub accepts a nonce for at least five minutes. */
const NONCE_LIFETIME = 4 * MINUTE;
const BASE_TIMEOUT = 15 * SECOND;
/** The speed of the slowest connection that is still worth waiting for. */
const MIN_BYTES_PER_MS = 2;
const MAX_TRIES = 3;
/** How long a former address is tried first, once the current one has failed. */
const FALLBACK_TIME = 10 * MINUTE;

/** Which hub to call, and how the device proves who it is. During enrolment it has no certificate yet. */
export interface Caller {
  hub: string;
  formerAddresses?: string[];
  signer: Signer;
  certificate?: string;
}

export interface Call {
  method?: "PUT";
  path: string;
  mediaType: string;
  body: Bytes;
  /** The chain hash of a batch's last capture. */
  head?: string;
  /** How long the hub is expected to work on it. This is added to the timeout. */
  processingTime?: number;
  signal?: AbortSignal;
}

export interface Reply {
  body: Bytes;
  /** The address that was called. */
  from: string;
  /** The proof's `jti`, which a signed answer must quote. */
  jti: string;
  sinceSent: () => number;
}

interface Received {
  status: number;
  headers: Headers;
  body: Bytes;
}

export function checkAnswers(reply: Reply, quoted: string): void {
  if (quoted !== reply.jti) throw new Error("it answers another request");
}

/** Makes unsigned text safe to show on a screen. */
export const printable = (text: string): string => text.replace(/\p{Cc}/gu, "").slice(0, 600);

/** Nothing answers at an address as this device's hub, so another address is worth trying. */
class HubNotThere extends Error {
  constructor(readonly error: AgentError) {
    super();
  }
}

export class HubClient {
  #nonce: { value: string; from: string; age: () => number } | undefined;
  /** The former address that answered when the current one did not. */
  #fallback: { insteadOf: string; address: string; age: () => number } | undefined;

  async call(caller: Caller, call: Call): Promise<Reply> {
    const { hub, formerAddresses = [] } = caller;
    const first = this.#currentFallback(caller) ?? hub;
    const failures: AgentError[] = [];
    for (const address of new Set([first, hub, ...formerAddresses])) {
      try {
        const reply = await this.#callAt(address, caller, call);
        if (address !== first) this.#fallback = { insteadOf: hub, address, age: stopwatch() };
        return reply;
      } catch (thrown) {
        if (!(thrown instanceof HubNotThere)) {
          // Asking for a new nonce will show whether the hub is still at this address.
          if (thrown instanceof Unreachable && formerAddresses.length > 0) this.#nonce = undefined;
          throw thrown;
        }
        failures.push(thrown.error);
      }
    }
    throw asAgentError(failures[0]);
  }

  #currentFallback({ hub, formerAddresses }: Caller): string | undefined {
    const fallback = this.#fallback;
    if (fallback?.insteadOf !== hub || fallback.age() >= FALLBACK_TIME) return undefined;
    return formerAddresses?.find((former) => former === fallback.address);
  }

  async #callAt(hub: string, caller: Caller, call: Call): Promise<Reply> {
    const { method = "POST", body, head, signal } = call;
    const url = new URL(call.path, hub);
    const timeout = BASE_TIMEOUT + (call.processingTime ?? 0) + body.length / MIN_BYTES_PER_MS;
    const claims = { body: await digest(body), head };
    const headers = new Headers({ "Content-Type": call.mediaType });
    for (let tries = 1; ; tries++) {
      const nonce = await this.#freshNonce(hub, signal).catch((error: unknown) => {
        // A wait that was asked for holds for every address.
        throw error instanceof Unreachable && error.retryAfter === undefined ? new HubNotThere(error) : error;
      });
      const request = { method, url, at: Date.now() };
      const { proof, jti } = await signProof(caller.signer, request, { ...claims, nonce });
      headers.set("DPoP", proof);
      const sinceSent = stopwatch();
      const received = await this.#send(url, { method, headers, body, signal }, timeout);
      if (received.status === 200) return { body: received.body, from: hub, jti, sinceSent };

      const reason = refusal(received);
      if (reason.code === "unknown_device" && caller.certificate && !headers.has("Fieldpass-Certificate")) {
        headers.set("Fieldpass-Certificate", caller.certificate);
      } else if (reason.code === "unknown_device") {
        throw new HubNotThere(new AgentError("refused", reason));
      } else if (reason.code !== "use_dpop_nonce" && reason.code !== "invalid_dpop_proof") {
        throw new AgentError("refused", reason);
      } else if (tries >= MAX_TRIES) {
        // The agent's proofs are valid, so the request was repeated or altered on the way.
        throw new HubNotThere(new Unreachable("broken", reason.message.replace(/\.$/, "")));
      }
    }
  }

  /**
   * As `call`, but tries again if the connection breaks. It is for small requests that are safe to repeat.
   */
  callWithRetries(caller: Caller, call: Call): Promise<Reply> {
    return withRetries(() => this.call(caller, call));
  }

  /**
   * A fresh DPoP nonce. A browser does not say why a request failed. This one carries nothing, so its failure
   * tells a dead network from one that breaks under load.
   */
  async #freshNonce(hub: string, signal?: AbortSignal): Promise<string> {
    if (this.#nonce?.from === hub && this.#nonce.age() < NONCE_LIFETIME) return this.#nonce.value;
    const url = new URL("/api/v1/device/nonce", hub);
    const received = await withRetries(() => this.#send(url, { method: "POST", signal }, BASE_TIMEOUT)).catch(
      (error: unknown) => {
        throw error instanceof Unreachable
          ? new Unreachable("offline", "no connection could be made")
          : error;
      },
    );
    const given = nonceIn(received.headers);
    if (given !== undefined) return given;
    throw busy(received) ?? new Unreachable("offline", `something else answered, with ${received.status}`);
  }

  #send(url: URL, init: RequestInit, timeout: number): Promise<Received> {
    return withChildAbort(init.signal ?? undefined, async (request) => {
      const allow = (time: number): number => setTimeout(request.abort.bind(request), time);
      let timer = allow(timeout);
      // A reply that is still arriving is never given up on.
      const progressed = (): void => {
        clearTimeout(timer);
        timer = allow(BASE_TIMEOUT);
      };
      try {
        const plain = { credentials: "omit", cache: "no-store", redirect: "error" } as const;
        const { status, headers, body } = await fetch(url, { ...init, ...plain, signal: request.signal });
        const nonce = nonceIn(headers);
        if (nonce !== undefined) this.#nonce = { value: nonce, from: url.origin, age: stopwatch() };
        return { status, headers, body: body ? await readAll(body, progressed) : new Uint8Array() };
      } catch (error) {
        if (init.signal?.aborted) throw cancelled();
        this.#nonce = undefined;
        if (request.signal.aborted) throw new Unreachable("timed_out", "it did not answer in time");
        throw new Unreachable("broken", `the connection failed (${messageOf(error)})`);
      } finally {
        clearTimeout(timer);
      }
    });
  }
}

function nonceIn(headers: Headers): string | undefined {
  const nonce = headers.get("DPoP-Nonce");
  return nonce && nonce.length <= 256 ? nonce : undefined;
}

async function withRetries<T>(attempt: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await attempt();
    } catch (error) {
      if (!isOutage(error, "broken") || tries === MAX_TRIES || !navigator.onLine) throw error;
    }
  }
}

function busy({ status, headers }: Received): Unreachable | undefined {
  if (status !== 429 && status < 500) return undefined;
  const asked = headers.get("Retry-After")?.trim() ?? "";
  const sentAt = Date.parse(headers.get("Date") ?? "") || Date.now();
  const wait = /^\d+$/.test(asked) ? Number(asked) * SECOND : Date.parse(asked) - sentAt;
  // The wait is capped, since anything on the network path can write it.
  return new Unreachable("busy", `the reply was ${status}`, wait >= 0 ? Math.min(wait, HOUR) : undefined);
}

/** The hub's reason for refusing a request. For any other response it throws `Unreachable`. */
function refusal(received: Received): Reason {
  const { status, body } = received;
  const outage = busy(received) ?? new Unreachable("broken", `the reply was ${status}`);
  // After 408 and 413 a smaller request may get through.
  if (outage.outage === "busy" || status < 400 || status === 408 || status === 413) throw outage;
  try {
    const { code, detail, error_description: description } = parseJson(Problem, fromUtf8(body));
    return { code: printable(code), message: printable(detail ?? description ?? code) };
  } catch {
    throw outage;
  }
}
