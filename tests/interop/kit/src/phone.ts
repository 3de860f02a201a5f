// A field phone: the `fieldpass-agent` binary with a folder of its own.

import { join } from "node:path";
import type { Admin } from "./admin.js";
import { Browser } from "./browser.js";
import { binary, Process, type Scope } from "./scope.js";

export class Phone {
  deviceId = "";
  readonly #flags: string[];

  private constructor(private readonly scope: Scope) {
    const folder = scope.folder();
    this.#flags = ["--dir", join(folder, "agent"), "--key-file", join(folder, "keys"), "--json"];
  }

  static async enrol(scope: Scope, admin: Admin, app: string, plant: string): Promise<Phone> {
    const { link } = await admin.call<{ link: string }>("POST", "/enrollments", {
      app,
      plant,
      label: "Shift phone",
    });
    return Phone.enrolWith(scope, link);
  }

  static async enrolWith(scope: Scope, link: string): Promise<Phone> {
    const phone = new Phone(scope);
    phone.deviceId = (await phone.json<{ device_id: string }>("enroll", link)).device_id;
    return phone;
  }

  async signIn(email: string, browser = new Browser()): Promise<void> {
    const { url } = await this.json<{ url: string }>("login", "--begin", "--hint", email);
    const arrival = await browser.reach(url, new URL(url).searchParams.get("redirect_uri") ?? "");
    await this.json("login", "--finish", arrival.href);
  }

  async json<Answer>(...args: string[]): Promise<Answer> {
    return JSON.parse(
      await new Process(binary("fieldpass-agent"), [...this.#flags, ...args]).succeeded(),
    ) as Answer;
  }

  /** Gives the exit code. */
  capture(payload: object = { bar: 4.2 }, ...flags: string[]): Promise<number | null> {
    return new Process(
      binary("fieldpass-agent"),
      [...this.#flags, "capture", "reading", ...flags],
      {},
      JSON.stringify(payload),
    ).ended;
  }

  watch(): Process {
    return this.scope.spawn(binary("fieldpass-agent"), [...this.#flags, "sync", "--watch"]);
  }
}
