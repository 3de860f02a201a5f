// A private file of text that is replaced whole and durably, or not at all.

import { randomUUID } from "node:crypto";
import { open, readFile, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";

export class AtomicFile {
  constructor(private readonly path: string) {}

  load(): Promise<string | undefined> {
    return readFile(this.path, "utf8").catch((error: unknown) => {
      if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
      throw error;
    });
  }

  async save(text: string): Promise<void> {
    const temporary = `${this.path}.${randomUUID()}`;
    try {
      const file = await open(temporary, "wx", 0o600);
      await file
        .writeFile(text)
        .then(() => file.sync())
        .finally(() => file.close());
      await rename(temporary, this.path);
    } finally {
      await rm(temporary, { force: true });
    }
    // Windows cannot sync a folder.
    if (process.platform === "win32") return;
    const folder = await open(dirname(this.path));
    await folder.sync().finally(() => folder.close());
  }
}
