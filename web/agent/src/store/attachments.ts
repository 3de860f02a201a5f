// Stores attachments, each as a run of sealed segments.

import { digest, join, type Bytes } from "../protocol/bytes.js";
import type { AttachmentKey } from "../protocol/messages.js";
import { open, seal, SEAL_OVERHEAD, SEGMENT_BYTES, segmentContext } from "../protocol/seal.js";
import type { Database } from "./database.js";

export const fileName = ({ device, sha256 }: AttachmentKey): string => `${device}/${sha256}`;

export function sealFile(key: CryptoKey, content: Bytes): Promise<Bytes[]> {
  const segments = Array.from({ length: Math.ceil(content.length / SEGMENT_BYTES) }, (_, index) =>
    seal(key, segmentContext(index), content.subarray(index * SEGMENT_BYTES, (index + 1) * SEGMENT_BYTES)),
  );
  return Promise.all(segments);
}

/**
 * A file to upload. With `queueKey` it is decrypted. A file from an earlier enrolment has no key, and stays
 * sealed.
 */
export class StoredFile {
  readonly total: number;
  readonly #segmentBytes: number;

  constructor(
    private readonly database: Database,
    private readonly key: AttachmentKey,
    size: number,
    private readonly queueKey: CryptoKey | undefined,
  ) {
    const overhead = queueKey ? 0 : SEAL_OVERHEAD;
    this.total = size + Math.ceil(size / SEGMENT_BYTES) * overhead;
    this.#segmentBytes = SEGMENT_BYTES + overhead;
  }

  /** Gives nothing if a part of it is missing or damaged. */
  async read(offset: number, most: number): Promise<Bytes | undefined> {
    const end = Math.min(offset + most, this.total);
    if (end <= offset) return new Uint8Array();
    const first = Math.floor(offset / this.#segmentBytes);
    const last = Math.floor((end - 1) / this.#segmentBytes);
    const range = IDBKeyRange.bound([fileName(this.key), first], [fileName(this.key), last]);
    const parts: Bytes[] = [];
    for (const sealed of (await this.database.read("segments", (store) => store.getAll(range))) ?? []) {
      const part = this.queueKey
        ? await open(this.queueKey, segmentContext(first + parts.length), sealed)
        : sealed;
      if (!part) return undefined;
      parts.push(part);
    }
    const start = first * this.#segmentBytes;
    const bytes = join(parts).subarray(offset - start, end - start);
    return bytes.length === end - offset ? bytes : undefined;
  }

  async isIntact(): Promise<boolean> {
    const content = await this.read(0, this.total);
    return content !== undefined && (!this.queueKey || (await digest(content)) === this.key.sha256);
  }
}
