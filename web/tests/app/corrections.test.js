// Correcting and withdrawing captures in the operator app, and hearing from reviewers.

import assert from "node:assert/strict";
import { test } from "node:test";
import { eventually } from "@fieldpass/test-kit";
import { Operator, useAppSite } from "../support/operator.js";
import { NO_READINGS } from "../support/policies.js";

const site = useAppSite();

const atWork = async (t, email) => Operator.atWork(site, await site.context(t), email);

async function delivered({ device }, count) {
  await eventually(async () => assert.equal((await site.delivered(device)).length, count));
  return site.delivered(device);
}

test("a reading is corrected offline and keeps its photo, and withdrawing it reopens its work order", async (t) => {
  const me = await atWork(t, "op1.north@example.com");
  const { page } = me;
  const orderChips = () => page.locator(".card", { hasText: "N-101" }).locator(".chip").allTextContents();
  const regainSignal = await me.loseSignal();
  await me.press("Read the boiler gauges");
  await me.type("Pressure", "1015");
  await me.photograph();
  await me.submit();
  await me.openCapture();
  await me.answersShow({ Equipment: "Boiler", Pressure: "1015 kPa", "Photo of the gauge": "Photo attached" });
  await me.inspect("capture");

  await me.startCorrection();
  await me.sees("The earlier photo is kept.");
  await me.press("Save correction");
  await me.sees("Choose a reason, or write one.");
  await me.inspect("correct");
  await me.press("Typing mistake");
  await me.press("Save correction");
  await me.sees("No answer has been changed.");
  await me.type("Pressure", "101,5");
  await me.sees("Draft saved");
  await page.reload();
  assert.equal(await page.getByLabel("Reason").inputValue(), "Typing mistake");
  const other = await Operator.open(site, me.context, page.url());
  await other.sees("The earlier photo is kept.");
  await page.getByRole("button", { name: "Save correction" }).dblclick();
  await me.sees("Saved on this phone");
  await other.press("Save correction");
  await other.sees("corrected or withdrawn already");
  await other.page.close();

  await page.goBack();
  await me.sees("corrected or withdrawn already");
  await me.press("See the newer version");
  await me.sees("It counts once it is delivered.");
  await me.answersShow({
    Equipment: "Boiler",
    Pressure: "101.5 kPa",
    "Photo of the gauge": "Photo attached",
  });
  await me.press("Back");
  await regainSignal();
  const [original, correction] = await delivered(me, 2);
  const values = { ...original.payload.values, pressure_kpa: 101.5 };
  assert.deepEqual(
    [correction.amends, correction.amendment.reason, correction.payload],
    [original.id, "Typing mistake", { ...original.payload, values }],
  );
  assert.deepEqual([values.gauge, original.attachments.length, correction.attachments], ["gauge.jpg", 1, []]);

  await me.tab("Work");
  await eventually(async () => assert.deepEqual(await orderChips(), ["Delivered"]));
  await me.press("Read the boiler gauges");
  await me.press("See your answer");
  await me.press(/^Withdraw$/);
  await me.sees("Why?");
  await me.press(/^Withdraw$/);
  await me.sees("Choose a reason, or write one.");
  await me.press("Entered twice");
  await me.press(/^Withdraw$/);
  await me.sees("You cannot undo this.");
  await me.inspect("withdraw");
  await me.press("Back");
  await me.withdraw("Wrong boiler");
  const withdrawal = (await delivered(me, 3))[2];
  assert.deepEqual(
    [withdrawal.amends, withdrawal.amendment, withdrawal.payload],
    [correction.id, { reason: "Wrong boiler", withdraws: true }, null],
  );
  await eventually(async () => assert.deepEqual(await orderChips(), []));
  await me.tab("Queue");
  await me.queueShows("Delivered", "Delivered", "Delivered");
  await me.sees("Correction · Withdrawn");
  await me.inspect("queue-versions");

  // The next operator sees that there were captures, and can open none.
  await me.tab("Shift");
  await me.press("Hand over the shift");
  await page.getByRole("alert").getByRole("button").click();
  await me.signIn("op2.north@example.com");
  await me.tab("Queue");
  await me.queueShows("Delivered", "Delivered", "Delivered");
  assert.equal(await page.getByRole("listitem").getByRole("link").count(), 0);
  for (const screen of ["capture", "correct"]) {
    await page.goto(`${site.app}#/${screen}/${original.id}`);
    await me.sees("Another operator made that capture.");
    assert.doesNotMatch(await page.locator("main").textContent(), /1015/);
  }
});

test("what is sent back reaches Work on another phone, is corrected there, and then goes from both", async (t) => {
  const email = "op2.north@example.com";
  const first = await atWork(t, email);
  await first.press("Plant reading");
  await first.choose("Boiler");
  await first.type("Pressure", "4100");
  await first.photograph();
  await first.submit();
  const [original] = await delivered(first, 1);
  await site.review(original.id, { state: "returned", comment: "Is it <b>410</b>?\nCheck the gauge." });
  const sentBack = /^Sent back by .*North.*Plant reading.*Is it <b>410<\/b>\?\nCheck the gauge\./;
  await first.reviewsShow(sentBack);

  const second = await atWork(t, email);
  await second.reviewsShow(sentBack);
  await second.inspect("sent-back");
  const regainSignal = await second.loseSignal();
  await second.startCorrection();
  await second.reviewsShow(/Check the gauge/);
  assert.equal(await second.page.getByLabel("Pressure").inputValue(), "4100");
  await second.type("Pressure", "410");
  await second.photograph("Retake");
  await second.saveCorrection("Read it again");
  await second.sees("Your latest captures");
  await second.reviewsShow();
  await regainSignal();
  const [correction] = await delivered(second, 1);
  assert.deepEqual(
    [correction.amends, correction.payload.values, correction.attachments.map(({ name }) => name)],
    [original.id, { asset: "boiler", pressure_kpa: 410, gauge: "gauge.jpg" }, ["gauge.jpg"]],
  );
  await first.reviewsShow();

  await second.openCapture();
  await site.review(correction.id, { state: "approved" });
  await second.reviewsShow(/^Approved by/);
  await second.startCorrection();
  await second.press("Remove");
  await second.saveCorrection("Wrong gauge in the photo");
  assert.deepEqual((await delivered(second, 2))[1].payload.values, { asset: "boiler", pressure_kpa: 410 });
  await second.reviewsShow();
});

test("a reviewer's amendment and the reason for a discard stay on Work until each is dismissed", async (t) => {
  const me = await atWork(t, "op1.north@example.com");
  const { page } = me;
  await me.reading("55");
  const [{ id, payload }] = await delivered(me, 1);
  const corrected = { ...payload, values: { ...payload.values, pressure_kpa: 550 } };
  await site.review(id, { payload: corrected, reason: "The log says 550" }, "amend");
  await me.reviewsShow(/^Corrected by .*The log says 550/);
  await me.press("Open");
  await me.answersShow({ Equipment: "Boiler", Pressure: "550 kPaYou entered: 55 kPa" });
  await me.sees("A reviewer has corrected this capture.");
  await me.inspect("amended");
  await me.press("Back");

  // The phone saves it with no warning, since it has not heard of this rule.
  const regainSignal = await me.loseSignal();
  await me.reading("56");
  const save = (book) => site.admin.call("PUT", "/apps/field/policies", book);
  await save(NO_READINGS);
  t.after(() => save({ text: "" }));
  await regainSignal();
  await eventually(async () => assert.equal((await site.held(me.device)).length, 1));
  await site.discard((await site.held(me.device))[0].id, "The boiler was shut down");
  await me.reviewsShow(/^Discarded by .*The boiler was shut down/, /^Corrected by/);
  await me.press("Melayu");
  await me.reviewsShow(/^Ditolak oleh/, /^Dibetulkan oleh/);
  await me.inspect("reviews-ms");
  await me.press("English");

  await page.getByRole("button", { name: "Dismiss" }).first().dblclick({ delay: 100 });
  await me.reviewsShow(/^Corrected by/);
  await page.reload();
  await me.reviewsShow(/^Corrected by/);
  await me.press("Dismiss");
  await me.reviewsShow();
});
