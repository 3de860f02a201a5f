// The limits that both sides enforce, from docs/protocol.md.

export const KIB = 1024;
export const MIB = 1024 * KIB;

export const PAYLOAD_BYTES = 256 * KIB;
export const PAYLOAD_DEPTH = 64;
/** A record's first line, with its line break. */
export const RECORD_HEADER_BYTES = 16 * KIB;
export const AMENDMENT_REASON_CHARS = 500;
export const ATTACHMENTS_PER_CAPTURE = 16;
export const ATTACHMENT_BYTES = 100 * MIB;
export const ATTACHMENT_NAME_BYTES = 255;
export const ENVELOPE_BYTES = 4 * MIB;
export const BATCH_CAPTURES = 2000;
export const BATCH_LEASES = 32;
export const OPERATORS = 64;
/** The addresses that an agent keeps for its hub: the current one, and the latest former ones. */
export const HUB_ADDRESSES = 4;
export const LISTED_IDS = 100;
export const LINK_BYTES = 2 * KIB;
