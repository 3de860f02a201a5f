// Enrols the device, for the first time or after its keys were lost.

import type { Core } from "./core.js";
import { notAllowed, verifying } from "./errors.js";
import { checkAnswers, type Reply } from "./hub-client.js";
import { digest, fromUtf8, toBase64, utf8 } from "./protocol/bytes.js";
import { firstPosition } from "./protocol/chain.js";
import { parseLink, type EnrollmentLink } from "./protocol/link.js";
import { DeviceCertificate, Enrolled, EnrollResponse, parseJson } from "./protocol/messages.js";
import type { Signer } from "./protocol/proof.js";
import { openJson, sealJson } from "./protocol/seal.js";
import { thumbprint, verifyStatement } from "./protocol/trust.js";
import { reasonFor, deviceBlock } from "./state.js";
import { requestPersistence } from "./status.js";
import { dropRows, isKept } from "./store/retention.js";
import { makeKeys } from "./store/keys.js";
import { addressesOf, reportLoss, type Identity } from "./store/metadata.js";
import { queueAgain } from "./store/queue.js";
import type { Contents } from "./store/store.js";
import type { Writes } from "./store/writes.js";
import { followHubTo } from "./sync/round.js";
import { anchorAt } from "./hub-time.js";
import { JOB_LOCK_TIMEOUT } from "./job-locks.js";

interface Keys {
  alias: string;
  signer: Signer;
  queueKey: string;
}

export async function enroll(core: Core, text: string): Promise<string> {
  const link = parseLink(text);
  const linkDigest = await digest(link.secret);
  void requestPersistence(core);
  return core.locks.run("enroll", JOB_LOCK_TIMEOUT, async () => {
    const hasMoved =
      (await isNewAddress(await core.store.read(), link)) && (await followHubTo(core, link.hub));
    const known = await enrolledWith(await core.store.read(), link, hasMoved);
    if (known) return known;

    const keys = await keysFor(core, linkDigest);
    const request = { version: 1, secret: link.secret, root: link.root, queue_key: keys.queueKey };
    const reply = await core.hub.callWithRetries(
      { hub: link.hub, signer: keys.signer },
      { path: "/api/v1/device/enroll", mediaType: "application/json", body: utf8(JSON.stringify(request)) },
    );
    const identity = { ...(await verifying(() => verifyEnrollment(link, keys, reply))), link: linkDigest };
    await core.store.update(async (contents, writes) => {
      if (!(await enrolledWith(contents, link))) await storeIdentity(core, contents, writes, identity);
    });
    core.sawWipe = false;
    await core.noteUnsent();
    core.notifyNewWork();
    return identity.certified.device;
  });
}

/** Whether the link is from this device's own hub, at an address that the device does not know. */
async function isNewAddress(contents: Contents, link: EnrollmentLink): Promise<boolean> {
  const { identity } = contents.metadata;
  if (!identity || deviceBlock(contents)?.state === "unenrolled") return false;
  if (addressesOf(identity).includes(link.hub) || identity.link === (await digest(link.secret))) return false;
  return (await thumbprint(identity.root)) === link.root;
}

/**
 * Gives the device's id if this very link has enrolled it, or has led it to its hub's new address. Throws if
 * it cannot take another link.
 */
async function enrolledWith(
  contents: Contents,
  link: EnrollmentLink,
  hasMoved = false,
): Promise<string | undefined> {
  const { identity } = contents.metadata;
  const { state, reason } = deviceBlock(contents) ?? {};
  if (!identity || state === "unenrolled") return undefined;
  // A link with a new root key at the same address is accepted. A hub that was set up afresh can never revoke
  // this device, and a browser has no folder to delete. Nothing changes here unless that hub then proves its
  // new key.
  if (identity.hub === link.hub && (await thumbprint(identity.root)) !== link.root) return undefined;
  if (reason) throw notAllowed(reason);
  if (hasMoved || identity.link === (await digest(link.secret))) return identity.certified.device;
  const message = "This device is enrolled already. To move it, have it revoked and let it sync first.";
  throw notAllowed({ code: "already_enrolled", message });
}

/**
 * The keys to enrol with. They are stored before the request is sent, because if its reply is lost only the
 * same keys can repeat it.
 */
function keysFor(core: Core, link: string): Promise<Keys> {
  return core.store.update(async ({ metadata }, writes) => {
    const pending = metadata.enrolling;
    if (pending?.link === link) {
      const { alias, escrow } = pending;
      const signer = await core.store.database.read("signers", (store) => store.get(alias));
      const vault = await core.store.database.read("vaults", (store) => store.get(alias));
      const queueKey = vault && (await openJson<string>(vault.secrets, "escrow", escrow));
      if (signer && queueKey) return { alias, signer, queueKey };
    }
    if (pending) destroyKeys(writes, pending.alias);
    const { signer, vault, queueKey: raw } = await makeKeys();
    const alias = crypto.randomUUID();
    const queueKey = toBase64(raw);
    writes.put("signers", alias, signer);
    writes.put("vaults", alias, vault);
    metadata.enrolling = { link, alias, escrow: await sealJson(vault.secrets, "escrow", queueKey) };
    return { alias, signer, queueKey };
  });
}

async function verifyEnrollment(
  link: EnrollmentLink,
  keys: Keys,
  reply: Reply,
): Promise<Omit<Identity, "link">> {
  const { root, answer } = parseJson(EnrollResponse, fromUtf8(reply.body));
  if ((await thumbprint(root)) !== link.root) throw new Error("its key is not the one in the link");
  const trust = { root, epoch: 0 };
  const [{ proof, time, certificate }, epoch] = await verifyStatement(trust, "enrolled", Enrolled, answer);
  checkAnswers(reply, proof);
  const [certified] = await verifyStatement(trust, "device", DeviceCertificate, certificate);
  if (certified.jkt !== (await thumbprint(keys.signer.jwk))) throw new Error("it certifies another key");
  const start = {
    standing: "active",
    next: await firstPosition(certified.device, 1),
    time: anchorAt(time),
  } as const;
  return { hub: link.hub, root, epoch, alias: keys.alias, certified, certificate, ...start };
}

async function storeIdentity(
  core: Core,
  contents: Contents,
  writes: Writes,
  identity: Identity,
): Promise<void> {
  const { metadata } = contents;
  if (metadata.enrolling?.alias !== identity.alias) throw notAllowed(reasonFor("keys_gone"));
  const cleared = metadata.identity ? undefined : await core.evictionDetector.loss();
  if (cleared) reportLoss(metadata, cleared);
  if (metadata.identity) destroyKeys(writes, metadata.identity.alias);
  // Nothing sealed under the old keys can be opened here again. Captures that the hub has are deleted. The
  // rest are queued, and the hub opens them with the key that it has in escrow.
  writes.delete("sealed", "secrets");
  writes.clear("documents", "drafts");
  await dropRows(core.store.database, writes, isKept);
  await queueAgain(core.store.database, writes, ["incomplete", "stranded"]);
  Object.assign(metadata, { identity, enrolling: undefined, shift: {}, signOuts: [] });
}

function destroyKeys(writes: Writes, alias: string): void {
  writes.delete("signers", alias);
  writes.delete("vaults", alias);
}

export async function abandonKeys(core: Core): Promise<void> {
  await core.store.update(({ metadata, signer, vault }, writes) => {
    if (!metadata.identity) throw notAllowed(reasonFor("unenrolled"));
    if (signer && vault) {
      throw notAllowed({ code: "keys_work", message: "The device's keys work, so they cannot be given up." });
    }
    destroyKeys(writes, metadata.identity.alias);
  });
  core.announceChange();
}
