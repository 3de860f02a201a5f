// The little of PouchDB that the benchmark uses. express-pouchdb publishes no types, and declaring both here
// lets these sources be checked without installing either.

declare module "pouchdb-node" {
  import type { Agent } from "node:http";

  type Fetch = (url: string, options: { agent?: Agent }) => Promise<unknown>;

  export default class PouchDB {
    static readonly version: string;
    static readonly fetch: Fetch;
    static defaults(options: { prefix: string }): typeof PouchDB;

    constructor(name: string, options?: { fetch: Fetch });
    readonly replicate: { to(target: PouchDB, options: { batch_size: number }): Promise<unknown> };
    bulkDocs(documents: object[]): Promise<{ ok?: true; message?: string }[]>;
    info(): Promise<{ doc_count: number }>;
    close(): Promise<void>;
  }
}

declare module "express-pouchdb" {
  import type { RequestListener } from "node:http";
  import type PouchDB from "pouchdb-node";

  export default function expressPouchDB(options: {
    mode: "minimumForPouchDB";
  }): RequestListener & { setPouchDB(constructor: typeof PouchDB): Promise<void> };
}
