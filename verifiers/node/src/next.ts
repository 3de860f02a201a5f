// Route handlers for Next.js, and a verifier that its bundles share.

import type { Caller } from "./caller.js";
import type { Options } from "./options.js";
import { Refusal } from "./refusal.js";
import { requestUrl } from "./request-url.js";
import { assertValid, forRequest, type RouteRequirements } from "./requirements.js";
import { createVerifier, type Verifier } from "./verifier.js";

const SHARED = Symbol.for("@fieldpass/verifier/shared");
const everyBundle = globalThis as { [SHARED]?: Map<string, Verifier> };

/**
 * Next.js evaluates a module once for each bundle, at each reload, and during the build. All those copies
 * share one verifier, which reads its options and starts following the hub at its first use.
 */
export function sharedVerifier(readOptions: () => Options): Verifier {
  const running = (everyBundle[SHARED] ??= new Map<string, Verifier>());
  let name: string | undefined;
  const find = (): Verifier => {
    // Each copy makes a store and a logger of its own, so those cannot tell verifiers apart.
    name ??= JSON.stringify({
      ...readOptions(),
      store: undefined,
      serviceTokenStore: undefined,
      onError: undefined,
    });
    const verifier = running.get(name) ?? createVerifier(readOptions());
    running.set(name, verifier);
    return verifier;
  };
  return {
    verifyRequest: async (request, requirements) => find().verifyRequest(request, requirements),
    verifySession: async (accessToken, requirements) => find().verifySession(accessToken, requirements),
    decide: async (caller, question) => find().decide(caller, question),
    close() {
      find().close();
    },
  };
}

/** Wraps a route handler, which runs only for a caller who passes. */
export function protect<Incoming extends Request, Context>(
  verifier: Verifier,
  route: RouteRequirements<[Incoming, Context]>,
  handler: (caller: Caller, request: Incoming, context: Context) => Response | Promise<Response>,
): (request: Incoming, context: Context) => Promise<Response> {
  assertValid(route);
  return async (request, context) => {
    const { method, headers } = request;
    // Next.js puts the address that it listens on into `request.url`, in place of the one that was asked for.
    const { protocol, host, pathname } = new URL(request.url);
    const url = requestUrl(protocol.slice(0, -1), headers.get("host") ?? host, pathname);
    const facts = { method, url, authorization: headers.get("authorization"), dpop: headers.get("dpop") };
    let caller: Caller;
    try {
      caller = await verifier.verifyRequest(facts, await forRequest(route, request, context));
    } catch (error) {
      if (error instanceof Refusal) return error.toResponse();
      throw error;
    }
    return withHeaders(await handler(caller, request, context), caller.replyHeaders);
  };
}

function withHeaders(response: Response, headers: Caller["replyHeaders"]): Response {
  if (Object.keys(headers).length === 0) return response;
  // The headers of a redirect or of a fetched response cannot be changed.
  const copy = new Response(response.body, response);
  for (const [name, value] of Object.entries(headers)) copy.headers.set(name, value);
  return copy;
}
