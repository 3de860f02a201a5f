// Enrolment, the first time or after the keys were lost.

import { calculateJwkThumbprint } from "jose";
import type { Core } from "./core.js";
import { notAllowed, proving } from "./errors.js";
import { mustAnswer, type Reply } from "./hub-client.js";
import { digest, fromUtf8, toBase64, utf8 } from "./protocol/bytes.js";
import { firstPosition } from "./protocol/chain.js";
import { parseLink, type EnrollmentLink } from "./protocol/link.js";
import { DeviceCertificate, Enrolled, EnrollResponse, parseJson } from "./protocol/messages.js";
import type { Signer } from "./protocol/proof.js";
import { openJson, sealJson } from "./protocol/seal.js";
import { verifyStatement } from "./protocol/trust.js";
import { because, stoppage } from "./state.js";
import { requestPersistence } from "./status.js";
import { dropRows, isKept } from "./store/retention.js";
import { makeKeys } from "./store/keys.js";
import { reportLoss, type Identity } from "./store/metadata.js";
import { queueAgain } from "./store/queue.js";
import type { Contents } from "./store/store.js";
import type { Writes } from "./store/writes.js";
import { anchorAt } from "./time.js";
import { PATIENT } from "./job-locks.js";

interface Keys {
  alias: string;
  signer: Signer;
  queueKey: string;
}

export async function enroll(core: Core, text: string): Promise<string> {
  const link = parseLink(text);
  const linkDigest = await digest(link.secret);
  void requestPersistence(core);
  return core.turns.take("enroll", PATIENT, async () => {
    const known = await enrolledWith(await core.store.read(), link);
    if (known) return known;

    const keys = await keysFor(core, linkDigest);
    const request = { version: 1, secret: link.secret, root: link.root, queue_key: keys.queueKey };
    const reply = await core.hub.callPersistently(
      { hub: link.hub, signer: keys.signer },
      { path: "/api/v1/device/enroll", mediaType: "application/json", body: utf8(JSON.stringify(request)) },
    );
    const identity = { ...(await proving(() => prove(link, keys, reply))), link: linkDigest };
    await core.store.update(async (contents, writes) => {
      if (!(await enrolledWith(contents, link))) await adopt(core, contents, writes, identity);
    });
    core.sawWipe = false;
    await core.noteUnsent();
    core.stir();
    return identity.certified.device;
  });
}

/** Gives the device's id if this very link has enrolled it, and throws if it cannot take another. */
async function enrolledWith(contents: Contents, link: EnrollmentLink): Promise<string | undefined> {
  const { identity } = contents.ledger;
  const [state, reason] = stoppage(contents) ?? [];
  if (!identity || state === "unenrolled") return undefined;
  // A hub that was set up afresh at the same address can never revoke this device, and a browser has no
  // folder to delete. Nothing changes here unless that hub then proves its new key.
  if (identity.hub === link.hub && (await calculateJwkThumbprint(identity.root)) !== link.root)
    return undefined;
  if (reason) throw notAllowed(reason);
  if (identity.link === (await digest(link.secret))) return identity.certified.device;
  const message = "This device is enrolled already. To move it, have it revoked and let it sync first.";
  throw notAllowed({ code: "already_enrolled", message });
}

/** The keys are stored before they are sent, because only they can repeat a request whose reply is lost. */
function keysFor(core: Core, link: string): Promise<Keys> {
  return core.store.update(async ({ ledger }, writes) => {
    const begun = ledger.enrolling;
    if (begun?.link === link) {
      const { alias, escrow } = begun;
      const signer = await core.store.database.read("signers", (store) => store.get(alias));
      const vault = await core.store.database.read("vaults", (store) => store.get(alias));
      const queueKey = vault && (await openJson<string>(vault.secrets, "escrow", escrow));
      if (signer && queueKey) return { alias, signer, queueKey };
    }
    if (begun) destroyKeys(writes, begun.alias);
    const { signer, vault, queueKey: raw } = await makeKeys();
    const [alias, queueKey] = [crypto.randomUUID(), toBase64(raw)];
    writes.put("signers", alias, signer);
    writes.put("vaults", alias, vault);
    ledger.enrolling = { link, alias, escrow: await sealJson(vault.secrets, "escrow", queueKey) };
    return { alias, signer, queueKey };
  });
}

async function prove(link: EnrollmentLink, keys: Keys, reply: Reply): Promise<Omit<Identity, "link">> {
  const { root, answer } = parseJson(EnrollResponse, fromUtf8(reply.body));
  if ((await calculateJwkThumbprint(root)) !== link.root)
    throw new Error("its key is not the one in the link");
  const trust = { root, epoch: 0 };
  const [{ proof, time, certificate }, epoch] = await verifyStatement(trust, "enrolled", Enrolled, answer);
  mustAnswer(reply, proof);
  const [certified] = await verifyStatement(trust, "device", DeviceCertificate, certificate);
  if (certified.jkt !== (await calculateJwkThumbprint(keys.signer.jwk)))
    throw new Error("it certifies another key");
  const start = {
    standing: "active",
    next: await firstPosition(certified.device, 1),
    time: anchorAt(time),
  } as const;
  return { hub: link.hub, root, epoch, alias: keys.alias, certified, certificate, ...start };
}

async function adopt(core: Core, contents: Contents, writes: Writes, identity: Identity): Promise<void> {
  const { ledger } = contents;
  if (ledger.enrolling?.alias !== identity.alias) throw notAllowed(because("keys_gone"));
  const cleared = ledger.identity ? undefined : await core.witness.loss();
  if (cleared) reportLoss(ledger, cleared);
  if (ledger.identity) destroyKeys(writes, ledger.identity.alias);
  // Nothing sealed under the old keys can be opened here again. What the hub has can go; the rest it can
  // open with the key in escrow.
  writes.delete("sealed", "secrets");
  writes.clear("documents", "drafts");
  await dropRows(core.store.database, writes, isKept);
  await queueAgain(core.store.database, writes, ["incomplete", "stranded"]);
  Object.assign(ledger, { identity, enrolling: undefined, shift: {}, signOuts: [] });
}

function destroyKeys(writes: Writes, alias: string): void {
  writes.delete("signers", alias);
  writes.delete("vaults", alias);
}

export async function abandonKeys(core: Core): Promise<void> {
  await core.store.update(({ ledger, signer, vault }, writes) => {
    if (!ledger.identity) throw notAllowed(because("unenrolled"));
    if (signer && vault) {
      throw notAllowed({ code: "keys_work", message: "The device's keys work, so they cannot be given up." });
    }
    destroyKeys(writes, ledger.identity.alias);
  });
  core.announce();
}
