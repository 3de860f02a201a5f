// A browser without JavaScript: it keeps cookies, follows redirects and submits forms.

import { parse } from "node-html-parser";
import { CookieJar } from "tough-cookie";

export interface Page {
  url: URL;
  status: number;
  text: string;
}

/** Says whether to stop short of an address, as a native app does at its redirect. */
type Stop = (url: URL) => boolean;

const MAX_STEPS = 20;

export class Browser {
  readonly #cookies = new CookieJar();

  cookies(url: string): Promise<string> {
    return this.#cookies.getCookieString(url);
  }

  open(url: string | URL, stop?: Stop): Promise<Page> {
    return this.#go(new URL(url), {}, stop);
  }

  /** Presses the first button of the page's first form, or the button with that label. */
  submit(page: Page, label?: string, stop?: Stop): Promise<Page> {
    const buttons = parse(page.text).querySelectorAll("form button");
    const button = buttons.find((each) => label === undefined || each.text.includes(label));
    const form = button?.closest("form");
    if (!button || !form) throw new Error(`No button at ${page.url.href} (${page.status}):\n${page.text}`);
    const body =
      form.getAttribute("enctype") === "multipart/form-data" ? new FormData() : new URLSearchParams();
    for (const field of [...form.querySelectorAll("input"), button]) {
      const name = field.getAttribute("name");
      if (name) body.append(name, field.getAttribute("value") ?? "");
    }
    const action = new URL(form.getAttribute("action") ?? "", page.url);
    return this.#go(action, { method: "POST", body, headers: { Origin: page.url.origin } }, stop);
  }

  /** Goes through whatever pages lie between `start` and `redirect`, and gives the address reached. */
  async reach(start: string | URL, redirect: string): Promise<URL> {
    const stop = (url: URL): boolean => url.origin + url.pathname === redirect;
    let page = await this.open(start, stop);
    for (let step = 0; !stop(page.url); step++) {
      if (page.status !== 200 || step === MAX_STEPS) {
        throw new Error(
          `Stopped at ${page.url.pathname} with ${page.status}:\n${parse(page.text).structuredText}`,
        );
      }
      page = await this.submit(page, undefined, stop);
    }
    return page.url;
  }

  async #go(
    start: URL,
    first: Omit<RequestInit, "headers"> & { headers?: Record<string, string> },
    stop?: Stop,
  ): Promise<Page> {
    let [url, init] = [start, first];
    for (let step = 0; step < MAX_STEPS; step++) {
      if (!["127.0.0.1", "localhost"].includes(url.hostname))
        throw new Error(`${url.origin} is not on loopback`);
      const headers = {
        Accept: "text/html",
        Cookie: await this.cookies(url.href),
        ...init.headers,
      };
      const response = await fetch(url, { ...init, headers, redirect: "manual" });
      for (const cookie of response.headers.getSetCookie()) await this.#cookies.setCookie(cookie, url.href);
      const page = { url, status: response.status, text: await response.text() };
      const location = response.headers.get("location");
      if (location === null) return page;
      [url, init] = [new URL(location, url), {}];
      if (stop?.(url)) return { ...page, url };
    }
    throw new Error(`Too many redirects from ${start.href}`);
  }
}
