// What every launcher of a token server must do for the benchmark that starts it.

export interface TokenServer {
  name: string;
  /** The process whose CPU time is the server's. */
  pid: number;
  token_endpoint: string;
  client_id: string;
  /** A form that starts a new sign-in each time it is posted with `client_id` and a DPoP proof. */
  sign_in: Record<string, string>;
}

export function announce(server: TokenServer): void {
  process.stdout.write(`${JSON.stringify(server)}\n`);
}

/** Standard input closes however the benchmark ends, so no server outlives it. */
export function exitWithBenchmark(): void {
  process.stdin.on("end", () => process.exit()).resume();
  // Unhandled, these would end the process without running its exit handlers.
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(1));
}
