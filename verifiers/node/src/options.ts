// A verifier's options, their defaults, and the checks that catch a mistake at start-up.

import { AtomicFile } from "./atomic-file.js";
import { isSecure } from "./http.js";
import { isText } from "./json.js";
import { MemoryStore, type Store } from "./store.js";
import { isToken, type ServiceTokenStore } from "./token-store.js";

export interface Options {
  /** The hub's public URL, with no trailing slash. */
  issuer: string;
  /** The app's id at the hub, which is its tokens' audience. */
  appId: string;
  serviceToken: string;
  /** A file's path, or a store, for the service token's successors. Without one it is never rotated. */
  serviceTokenStore?: string | ServiceTokenStore;
  /** Where clients reach the app, for checking DPoP proofs behind a proxy. By default, the request's own host. */
  publicUrl?: string;
  /** How long to carry on without an answer from the hub. Five minutes by default. */
  maxSilenceSeconds?: number;
  /** Ends a sign-in that goes unused for this many seconds, or with `true` for 15 minutes. */
  idleTimeout?: boolean | number;
  store?: Store;
  /** Called with errors in reaching the hub. By default they go to `console.warn`. */
  onError?: (error: Error) => void;
}

export interface Settings {
  issuer: string;
  appId: string;
  serviceToken: string;
  serviceTokenStore: ServiceTokenStore | undefined;
  publicUrl: string | undefined;
  maxSilenceSeconds: number;
  idleSeconds: number | undefined;
  store: Store;
  report: (error: unknown) => void;
}

function warn(error: Error): void {
  console.warn(`fieldpass: ${error.message}`);
}

const isBase = (url: string): boolean => URL.canParse(url) && /^https?:\/\/[^?#@]+$/.test(url);

export const isPathOrStore = (store: string | Partial<ServiceTokenStore> | null | undefined): boolean =>
  typeof store === "string"
    ? store !== ""
    : typeof store?.load === "function" && typeof store.save === "function";

export function toSettings(options: Options): Settings {
  const { issuer, appId, serviceToken, publicUrl, maxSilenceSeconds = 300, idleTimeout = false } = options;
  const { serviceTokenStore: tokenStore } = options;
  const idleSeconds = idleTimeout === false ? undefined : idleTimeout === true ? 900 : idleTimeout;
  const rules: [holds: boolean, fault: string][] = [
    [
      isBase(issuer) && isSecure(issuer) && !issuer.endsWith("/"),
      "issuer must be an https:// URL, or http:// on loopback, with no trailing slash.",
    ],
    [isText(appId), "appId is required."],
    [isToken(serviceToken), "serviceToken is required, and has no spaces."],
    [
      tokenStore === undefined || isPathOrStore(tokenStore),
      "serviceTokenStore must be a file's path, or have load and save.",
    ],
    [
      publicUrl === undefined || isBase(publicUrl),
      "publicUrl must be an http:// or https:// URL with no query.",
    ],
    [Number.isFinite(maxSilenceSeconds) && maxSilenceSeconds >= 3, "maxSilenceSeconds must be at least 3."],
    [
      idleSeconds === undefined || (Number.isFinite(idleSeconds) && idleSeconds > 0),
      "idleTimeout must be true, false or a number of seconds.",
    ],
  ];
  for (const [holds, fault] of rules) if (!holds) throw new TypeError(fault);

  return {
    issuer,
    appId,
    serviceToken,
    serviceTokenStore: typeof tokenStore === "string" ? new AtomicFile(tokenStore) : tokenStore,
    publicUrl: publicUrl?.replace(/\/$/, ""),
    maxSilenceSeconds,
    idleSeconds,
    store: options.store ?? new MemoryStore(),
    report(cause) {
      const error = cause instanceof Error ? cause : new Error(String(cause));
      try {
        (options.onError ?? warn)(error);
      } catch {
        // A broken logger must not stop the feed.
        warn(error);
      }
    },
  };
}
