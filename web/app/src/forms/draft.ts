// A half-filled form. Each change goes to the agent's sealed drafts at once, since a phone may drop the page
// as soon as its camera opens.

import type { Agent, Draft } from "@fieldpass/agent";
import { useEffect, useState } from "preact/hooks";
import { Observable, useObservable } from "../observable.js";
import { coalesced } from "../coalesce.js";
import { useAgent } from "../hooks.js";
import { saving } from "../install.js";
import type { Answer } from "./answers.js";

export type InitialValues = Record<string, Answer | number>;

export class FormDraft {
  readonly answers: Map<string, Answer>;
  readonly photos: Map<string, File>;
  readonly changes = new Observable(0);
  state: "empty" | "saving" | "saved" | "failed";
  /** How many photos and locations are still being fetched. The form waits for them. */
  pending = 0;
  #isClosed = false;
  #hasNewAnswers = false;
  readonly #newPhotos = new Set<string>();

  constructor(
    private readonly agent: Agent,
    private readonly name: string,
    private readonly author: string,
    saved: Draft | undefined,
    given: InitialValues = {},
  ) {
    const start = Object.entries(given).map(([field, value]): [string, Answer] => [
      field,
      typeof value === "number" ? String(value) : value,
    ]);
    this.answers = new Map((saved?.value as [string, Answer][] | undefined) ?? start);
    this.photos = new Map(saved?.files);
    this.state = saved ? "saved" : "empty";
  }

  answer(field: string, answer: Answer | undefined): void {
    if (answer === undefined) this.answers.delete(field);
    else this.answers.set(field, answer);
    this.#hasNewAnswers = true;
    this.#changed();
  }

  attach(field: string, photo: File | undefined): void {
    if (photo) this.photos.set(field, photo);
    else this.photos.delete(field);
    this.#newPhotos.add(field);
    this.#changed();
  }

  async waitFor<T>(work: Promise<T>): Promise<T> {
    this.#show({ pending: this.pending + 1 });
    return work.finally(() => {
      this.#show({ pending: this.pending - 1 });
    });
  }

  /** Runs `end`, which sends or discards the draft. No save can come after it and bring the draft back. */
  async finish(end: () => Promise<unknown>): Promise<void> {
    this.#isClosed = true;
    await this.#save();
    await end().catch((error: unknown) => {
      this.#isClosed = false;
      void this.#save();
      throw error;
    });
  }

  /**
   * Stops saving. A late result, such as a location, must not overwrite the draft if it has been opened
   * again.
   */
  leave(): void {
    void this.#save().then(() => (this.#isClosed = true));
  }

  #changed(): void {
    this.#show({ state: "saving" });
    const save = this.#save();
    saving.add(save);
    void save.then(() => saving.delete(save));
  }

  readonly #save = coalesced(async () => {
    if (this.#isClosed || this.#isSaved()) return;
    const slots = [...this.#newPhotos];
    const { author } = this;
    const hadNewAnswers = this.#hasNewAnswers;
    this.#hasNewAnswers = false;
    this.#newPhotos.clear();
    try {
      if (hadNewAnswers) await this.agent.saveDraft(this.name, [...this.answers], { author });
      for (const slot of slots)
        await this.agent.saveDraftFile(this.name, slot, this.photos.get(slot), { author });
      if (this.#isSaved()) this.#show({ state: "saved" });
    } catch {
      this.#hasNewAnswers ||= hadNewAnswers;
      for (const slot of slots) this.#newPhotos.add(slot);
      this.#show({ state: "failed" });
    }
  });

  #isSaved(): boolean {
    return !this.#hasNewAnswers && this.#newPhotos.size === 0;
  }

  #show(change: Partial<Pick<FormDraft, "state" | "pending">>): void {
    Object.assign(this, change);
    this.changes.set(this.changes.value + 1);
  }
}

export function useDraft(
  name: string,
  author: string,
  saved: Draft | undefined,
  given: InitialValues | undefined,
): FormDraft {
  const agent = useAgent();
  const [draft] = useState(() => new FormDraft(agent, name, author, saved, given));
  useObservable(draft.changes);
  useEffect(() => draft.leave.bind(draft), [draft]);
  return draft;
}
