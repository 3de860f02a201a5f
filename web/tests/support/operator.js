// The operator app, as an operator uses it.

import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { eventually } from "@fieldpass/test-kit";
import axe from "axe-core";
import { build } from "../../app/build.js";
import { useSite } from "./site.js";

export const useAppSite = (options) => useSite({ fill: build, ...options });

export class Operator {
  constructor(site, page) {
    Object.assign(this, { site, page, context: page.context() });
  }

  static async open(site, context, address = site.app) {
    const operator = new Operator(site, await context.newPage());
    await operator.page.goto(address);
    return operator;
  }

  /** An enrolled phone with the forms on it, which will open with no network. */
  static async atWork(site, context, email = "op1.north@example.com") {
    const operator = await Operator.open(site, context, await site.link());
    await operator.enrol();
    await operator.signIn(email);
    await operator.isStored();
    return operator;
  }

  async enrol() {
    await this.press("Enrol");
    await this.sees("This phone is enrolled.");
    this.device = await this.newestDevice();
  }

  async newestDevice() {
    return (await this.site.devices())
      .map(({ id }) => id)
      .sort()
      .at(-1);
  }

  async signIn(email, button = "Sign in") {
    const { page } = this;
    await this.press(button);
    await page.getByRole("button", { name: email }).click();
    const [terms, forms] = [
      page.getByRole("button", { name: /accept/i }),
      page.locator(".tiles").getByRole("link", { name: "Plant reading" }),
    ];
    await terms.or(forms).waitFor();
    if (await terms.isVisible()) await terms.click();
    await forms.waitFor();
  }

  isStored() {
    return this.page.waitForFunction(() => navigator.serviceWorker.controller);
  }

  /**
   * A new Chromium puts off its checks for an update until a page goes quiet, for up to a minute, and a wipe's
   * unregistering waits behind them. A page that is polled may never go quiet, so this waits without polling.
   */
  hasCheckedForUpdate() {
    return this.page.evaluate(async () => {
      await (await navigator.serviceWorker.ready).update().catch(() => undefined);
    });
  }

  /** Serves another release until the test ends. Its pages have `number` in `globalThis.release`. */
  async isOfferedRelease(t, number) {
    t.after(() => build(this.site.folder));
    await build(this.site.folder, { banner: `globalThis.release = ${number};` });
    // The first look may join one of the browser's own, which fetched the earlier release.
    await this.hasCheckedForUpdate();
    await this.hasCheckedForUpdate();
    await this.sees("A new version is ready");
  }

  press(name) {
    const [button, link] = ["button", "link"].map((role) => this.page.getByRole(role, { name }));
    return button.or(link).first().click();
  }

  /** It waits for the screen, since Work and Queue have links of the same name. */
  async tab(name) {
    const link = this.page.getByRole("navigation").getByRole("link", { name });
    await link.click();
    await link.and(this.page.locator("[aria-current]")).waitFor();
  }

  type(label, text) {
    return this.page.getByLabel(label).fill(text);
  }

  choose(name) {
    return this.page.getByRole("radio", { name }).check();
  }

  sees(text) {
    return this.page.getByText(text).first().waitFor();
  }

  /** The state of each capture in the queue's list, newest first. */
  queueShows(...states) {
    return eventually(async () =>
      assert.deepEqual(await this.page.locator("li .chip").allTextContents(), states),
    );
  }

  async reading(pressure) {
    await this.press("Plant reading");
    await this.choose("Boiler");
    await this.type("Pressure", pressure);
    await this.submit();
  }

  async submit() {
    await this.press("Submit");
    await this.sees("Saved on this phone");
  }

  /** From a screen with tabs, opens one of the operator's own captures in the queue. The newest is 0. */
  async openCapture(index = 0) {
    await this.tab("Queue");
    await this.page.getByRole("listitem").getByRole("link").nth(index).click();
    await this.page.getByRole("navigation").waitFor({ state: "detached" });
  }

  /** The open capture's answers, by label and in order. */
  answersShow(answers) {
    const shown = () => this.page.locator(".values > *").allTextContents();
    return eventually(async () => assert.deepEqual(await shown(), Object.entries(answers).flat()));
  }

  /** Opens the form for a correction, from an open capture or from what Work shows as sent back. */
  async startCorrection() {
    await this.page
      .getByRole("link", { name: /^Correct( Draft)?$/ })
      .first()
      .click();
    await this.page.getByRole("button", { name: "Save correction" }).waitFor();
  }

  /** Starts a correction, types `answers` by label, and saves it. It ends on the Work screen. */
  async correct(answers, reason) {
    await this.startCorrection();
    for (const [label, text] of Object.entries(answers)) await this.type(label, text);
    await this.saveCorrection(reason);
  }

  async saveCorrection(reason) {
    await this.type("Reason", reason);
    await this.press("Save correction");
    await this.sees("Saved on this phone");
  }

  /** Withdraws the open capture. It ends on the Work screen. */
  async withdraw(reason) {
    await this.press(/^Withdraw$/);
    await this.type("Reason", reason);
    await this.press(/^Withdraw$/);
    await this.page.getByRole("alert").getByRole("button", { name: "Withdraw" }).click();
    await this.sees("Saved on this phone");
  }

  /** The reviews on the screen, in order. Each must match its pattern. */
  reviewsShow(...patterns) {
    return eventually(async () => {
      const shown = await this.page.getByRole("article").allTextContents();
      assert.equal(shown.length, patterns.length, shown.join("\n"));
      for (const [index, pattern] of patterns.entries()) assert.match(shown[index], pattern);
    });
  }

  /** Gives the camera's file input a picture of 3000 by 2000. */
  async photograph(button = "Take a photo") {
    const picture = await this.page.evaluate(() => {
      const canvas = Object.assign(document.createElement("canvas"), { width: 3000, height: 2000 });
      const pen = Object.assign(canvas.getContext("2d"), { fillStyle: "#8a969c", lineWidth: 70 });
      pen.fillRect(0, 0, 3000, 2000);
      pen.arc(1500, 1000, 750, 0, 7);
      Object.assign(pen, { fillStyle: "#fff" }).fill();
      pen.moveTo(1500, 1000);
      pen.lineTo(1900, 560);
      pen.stroke();
      return canvas.toDataURL("image/jpeg").split(",")[1];
    });
    const [chooser] = await Promise.all([this.page.waitForEvent("filechooser"), this.press(button)]);
    await chooser.setFiles({
      name: "camera.jpg",
      mimeType: "image/jpeg",
      buffer: Buffer.from(picture, "base64"),
    });
    await this.page.locator("img").waitFor();
  }

  /** Neither the page nor its service worker gets through. Gives the function that brings the signal back. */
  async loseSignal() {
    const mend = this.site.proxy.cut();
    await this.context.setOffline(true);
    return () => {
      mend();
      return this.context.setOffline(false);
    };
  }

  /** Checks the screen for any axe finding, small targets and sideways scrolling. `SCREENSHOTS` saves it. */
  async inspect(name) {
    const { page } = this;
    if (!(await page.evaluate(() => "axe" in window))) await page.evaluate(axe.source);
    const faults = await page.evaluate(async () => {
      const rules = { "color-contrast-enhanced": { enabled: true } };
      const { violations } = await window.axe.run({ rules, preload: false, resultTypes: ["violations"] });
      const targets = document.querySelectorAll(
        "a, button, summary, textarea, .option, input:not([type=radio])",
      );
      const isSmall = (target) =>
        target.checkVisibility() && Math.min(target.offsetWidth, target.offsetHeight) < 56;
      return [
        ...violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`),
        ...[...targets].filter(isSmall).map(({ outerHTML }) => `small: ${outerHTML}`),
        ...(document.documentElement.scrollWidth > screen.width ? ["it scrolls sideways"] : []),
      ];
    });
    if (process.env.SCREENSHOTS) {
      mkdirSync(process.env.SCREENSHOTS, { recursive: true });
      await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) });
    }
    assert.deepEqual(faults, [], name);
  }
}
