// The body of a sync request or answer: `FP`, the version, then gzip over length-prefixed frames.

import { bigEndian, join, type Bytes } from "./bytes.js";
import { ENVELOPE_BYTES } from "./limits.js";

export const ENVELOPE_TYPE = "application/vnd.fieldpass.envelope";
const START = [0x46, 0x50, 1];

/** Stops at the limit, so that a small or an endless body cannot fill the memory. */
export async function readAll(stream: ReadableStream<Bytes>, onPart?: () => void): Promise<Bytes> {
  const reader = stream.getReader();
  const parts: Bytes[] = [];
  for (let length = 0; ;) {
    const { done, value } = await reader.read();
    if (done) return join(parts);
    length += value.length;
    if (length > ENVELOPE_BYTES) {
      await reader.cancel();
      throw new Error("it is larger than 4 MiB");
    }
    parts.push(value);
    onPart?.();
  }
}

/** Not through a Blob, which a browser may put on a disk that is full. */
function through(bytes: Bytes, codec: CompressionStream | DecompressionStream): Promise<Bytes> {
  const source = new ReadableStream<Bytes>({
    start(controller) {
      controller.enqueue(bytes);
      controller.close();
    },
  });
  return readAll(source.pipeThrough<Bytes>(codec));
}

export async function encodeEnvelope(frames: readonly Bytes[]): Promise<Bytes> {
  const plain = join(frames.flatMap((frame) => [bigEndian(frame.length, 4), frame]));
  return join([Uint8Array.from(START), await through(plain, new CompressionStream("gzip"))]);
}

export async function decodeEnvelope(body: Bytes): Promise<[head: Bytes, ...frames: Bytes[]]> {
  if (!START.every((byte, index) => body[index] === byte)) throw new Error("it is not a version 1 envelope");
  const plain = await through(body.subarray(START.length), new DecompressionStream("gzip"));
  const view = new DataView(plain.buffer);
  const frames: Bytes[] = [];
  for (let at = 0; at < plain.length;) {
    const end = at + 4 > plain.length ? Infinity : at + 4 + view.getUint32(at);
    if (end > plain.length) throw new Error("a frame is cut short");
    frames.push(plain.subarray(at + 4, end));
    at = end;
  }
  const [head, ...rest] = frames;
  if (!head) throw new Error("it has no frame");
  return [head, ...rest];
}
