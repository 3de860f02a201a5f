// The hash chain over a device's captures.

import { bigEndian, digest, fromBase64, join, utf8, uuidBytes, uuidOf, type Bytes } from "./bytes.js";

export interface Position {
  device: string;
  chain: string;
  seq: number;
  /** The hash of the capture before, or the chain's origin. */
  prev: string;
}

export const positionBytes = ({ device, chain, seq, prev }: Position): Bytes =>
  join([uuidBytes(device), uuidBytes(chain), bigEndian(seq, 8), fromBase64(prev)]);

export async function firstPosition(
  device: string,
  seq: number,
  chain: string = crypto.randomUUID(),
): Promise<Position> {
  const prev = await digest(join([utf8("fieldpass chain 1"), uuidBytes(device), uuidBytes(chain)]));
  return { device, chain, seq, prev };
}

export const chainHash = (position: Position, record: Bytes): Promise<string> =>
  digest(join([positionBytes(position), record]));

export const nextPosition = (position: Position, hash: string): Position => ({
  ...position,
  seq: position.seq + 1,
  prev: hash,
});

/** The hash's first 16 bytes as a version 8 UUID. */
export function captureId(hash: string): string {
  const marked = (byte: number, index: number): number =>
    index === 6 ? (byte & 0x0f) | 0x80 : index === 8 ? (byte & 0x3f) | 0x80 : byte;
  return uuidOf(fromBase64(hash).slice(0, 16).map(marked));
}
