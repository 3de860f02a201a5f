// Puts a request's URL together from its parts.

/** Only the origin is taken from `host`, so a crafted Host header cannot stand in for the path. */
export function requestUrl(protocol: string, host: string | null | undefined, path: string): string {
  const claimed = `${protocol}://${host ?? ""}`;
  return (URL.canParse(claimed) ? new URL(claimed).origin : "http://unknown.invalid") + path;
}
