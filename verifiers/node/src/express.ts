// Middleware for Express.

import type { Request, RequestHandler } from "express";
import type { Caller } from "./caller.js";
import { Refusal } from "./refusal.js";
import { requestUrl } from "./request-url.js";
import { assertValid, forRequest, type RouteRequirements } from "./requirements.js";
import type { Verifier } from "./verifier.js";

declare global {
  // eslint-disable-next-line @typescript-eslint/no-namespace -- Express's types are extended only this way.
  namespace Express {
    interface Locals {
      /** Set on the routes behind `protect`. */
      caller: Caller;
    }
  }
}

/** Answers a refusal itself, or passes on with the caller in `response.locals.caller`. */
export function protect(verifier: Verifier, route: RouteRequirements<[Request]> = {}): RequestHandler {
  assertValid(route);
  const verify = async (request: Request): Promise<Caller> => {
    const { method, protocol, headers, originalUrl } = request;
    const url = requestUrl(protocol, headers.host, originalUrl);
    const facts = { method, url, authorization: headers.authorization, dpop: request.get("dpop") };
    return verifier.verifyRequest(facts, await forRequest(route, request));
  };
  return (request, response, next) => {
    verify(request)
      .then((caller) => {
        response.locals.caller = caller;
        if (!response.headersSent) response.set(caller.replyHeaders);
        next();
      })
      .catch((error: unknown) => {
        if (error instanceof Refusal && !response.headersSent) {
          response.writeHead(error.status, error.headers).end(JSON.stringify(error));
        } else next(error);
      });
  };
}
