// Middleware for Hono on Node.

import type { Context, MiddlewareHandler } from "hono";
import type { Caller } from "./caller.js";
import { Refusal } from "./refusal.js";
import { assertValid, forRequest, type RouteRequirements } from "./requirements.js";
import type { Verifier } from "./verifier.js";

/** Answers a refusal itself, or passes on with the caller in `context.var.caller`. */
export function protect(
  verifier: Verifier,
  route: RouteRequirements<[Context]> = {},
): MiddlewareHandler<{ Variables: { caller: Caller } }> {
  assertValid(route);
  return async (context, next) => {
    const { req } = context;
    const facts = {
      method: req.method,
      url: req.url,
      authorization: req.header("authorization"),
      dpop: req.header("dpop"),
    };
    try {
      context.set("caller", await verifier.verifyRequest(facts, await forRequest<[Context]>(route, context)));
    } catch (error) {
      if (error instanceof Refusal) return context.body(JSON.stringify(error), error.status, error.headers);
      throw error;
    }
    await next();
    // Afterwards, since a handler that makes its own Response drops the headers set before it.
    for (const [name, value] of Object.entries(context.var.caller.replyHeaders)) context.header(name, value);
    return undefined;
  };
}
