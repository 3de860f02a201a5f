// Broadcasts events to every tab and the service worker.

export type AgentEvent =
  /** Something that `status` or `captures` shows may have changed. */
  | { type: "changed" }
  /** Documents were added, changed or removed. */
  | { type: "documents" }
  /** How many bytes of one attachment the hub has. */
  | { type: "uploading"; sent: number; total: number }
  /** `watch` met an error, and tries again after this many milliseconds. */
  | { type: "retrying"; after: number; message: string }
  /** The device was revoked, has handed in its work, and has erased itself. */
  | { type: "wiped" };

/** Apps never see these. Tabs that run different releases exchange them, so the strings must not change. */
type Signal =
  /** There is something new to send, or the network may have changed. */
  | { type: "stirred" }
  /** Whether the hub answered the last try. */
  | { type: "link"; isUp: boolean };

export type Message = AgentEvent | Signal;

export class Events {
  readonly #listeners = new Set<(message: Message) => void>();
  #channel: BroadcastChannel | undefined;

  constructor(name: string) {
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data }: MessageEvent<Message>) => {
      this.emitHere(data);
    };
  }

  /** Gives the function that stops listening. */
  on(listener: (message: Message) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  emit(message: Message): void {
    this.#channel?.postMessage(message);
    this.emitHere(message);
  }

  emitHere(message: Message): void {
    for (const listener of this.#listeners) {
      try {
        listener(message);
      } catch (error) {
        // A fault in a listener must not make a capture that is stored look refused.
        reportError(error);
      }
    }
  }

  close(): void {
    this.#channel?.close();
    this.#channel = undefined;
    this.#listeners.clear();
  }
}
