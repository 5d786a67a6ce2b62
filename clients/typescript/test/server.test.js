// A new user of the default catalog has 500 pages.

import assert from "node:assert/strict";
import { test } from "node:test";
import { AlreadyPaid, HoldInUse, InsufficientCredits, Server } from "coinslot";
import { signIn, url } from "./stack.js";

const four = { unit: "pages", amount: 4 };
const unpaid = () => assert.fail("The work ran.");

test("work pays for what it did", async () => {
  const { server, id, credit } = await signIn();
  assert.deepEqual(await server.hold(id, four, () => credit("pages")), [496, 4]);
  const { charge_id } = await server.hold(id, four, (hold) => hold.capture(1.5));
  await server.hold(id, four, (hold) => void hold.capture(0));
  await server.hold(id, four, (hold) => hold.release());
  for (const [work, error] of [
    [() => Promise.reject(new RangeError()), RangeError],
    [(hold) => hold.capture(5), { code: "INVALID_ARGUMENT" }],
    [(hold) => hold.capture(Number.NaN), /amount must be a finite number/],
  ]) {
    await assert.rejects(server.hold(id, four, work), error);
  }
  assert.deepEqual(await credit("pages"), [494.5, 0]);
  assert.equal((await server.refund(id, charge_id)).refunded, 1.5);
});

test("the work of a key runs once", async () => {
  const { server, id, credit } = await signIn();
  const order = { ...four, key: "заказ 7" };
  await server.hold(id, order, () => assert.rejects(server.hold(id, order, unpaid), HoldInUse));
  await assert.rejects(server.hold(id, { ...order, resume: true }, unpaid), AlreadyPaid);

  const taken = { ...four, key: "taken" };
  const releaseIt = () => server.hold(id, { ...taken, resume: true }, (hold) => hold.release());
  await assert.rejects(server.hold(id, taken, releaseIt), { code: "HOLD_ENDED" });
  await assert.rejects(server.hold(id, taken, unpaid), { code: "HOLD_ENDED" });
  assert.deepEqual(await credit("pages"), [496, 0]);
});

test("a lost reply moves credit once", async () => {
  const { server, id, credit, network } = await signIn();
  for (const ending of ["/token", "/holds", "/capture", "/charges", "/refund", "/grants"]) {
    network.loseReply(ending);
  }
  assert.equal(await server.hold(id, four, () => "result"), "result");
  const { charge_id } = await server.charge(id, { unit: "pages", amount: 10 });
  await server.refund(id, charge_id, { amount: 3 });
  await server.grant(id, { unit: "pages", amount: 100 });
  assert.deepEqual(await credit("pages"), [589, 0]);
});

test("refusals are typed, and calls share one token", async () => {
  const { server, id, network, store } = await signIn();
  const verified = await Promise.all([1, 2, 3].map(() => server.verify(store.tokens.token)));
  assert.deepEqual(verified, [id, id, id]);
  await assert.rejects(server.verify("nonsense"), { status: 401, code: "USER_TOKEN_INVALID" });
  assert.equal(network.count("/auth/token"), 1);

  network.refuseToken(`/users/${id}`);
  assert.equal((await server.user(id)).state, "active");
  assert.equal(network.count("/auth/token"), 2);

  const short = await server.hold(id, { unit: "pages", amount: 501 }, unpaid).catch((e) => e);
  assert.ok(short instanceof InsufficientCredits && short.resetsAt > new Date());
  assert.deepEqual([short.unit, short.needed, short.available, short.debt], ["pages", 501, 500, 0]);
  await assert.rejects(server.user(".."), TypeError);
  await assert.rejects(new Server({ url, apiKey: "wrong" }).user(id), { code: "API_KEY_INVALID" });
});
