import assert from "node:assert/strict";
import { test } from "node:test";
import { Unreachable, User } from "coinslot";
import { signIn, url } from "./stack.js";

test("concurrent calls share one refresh, even if its reply is lost", async () => {
  const { user, id, network, store } = await signIn();
  const before = store.tokens.refresh_token;
  store.tokens.token = "spoiled";
  const otherTab = new User({ url, store, fetch: network.fetch });
  network.loseReply("/auth/refresh");

  const calls = Array.from({ length: 8 }, () => user.call("GET /api/v1/users/me"));
  for (const me of await Promise.all(calls)) assert.equal(me.user_id, id);
  assert.equal((await (await otherTab.fetch("/api/v1/users/me")).json()).user_id, id);
  assert.equal(network.count("/auth/refresh"), 2);
  assert.notEqual(store.tokens.refresh_token, before);
});

test("a sign-in that has ended is forgotten", async () => {
  const { user, store, network } = await signIn();
  const ended = { ...store.tokens, token: "spoiled" };
  await user.signOut();
  assert.equal(store.tokens, null);
  await assert.rejects(user.call("GET /api/v1/credits"), { code: "UNAUTHENTICATED" });

  store.tokens = ended;
  const calls = [1, 2, 3].map(() => user.call("GET /api/v1/credits"));
  await Promise.all(calls.map((call) => assert.rejects(call, { status: 401 })));
  assert.deepEqual([store.tokens, network.count("/auth/refresh")], [null, 1]);
});

test("a call is sent again only if that is safe", async () => {
  const { user, network } = await signIn({ retries: 2 });
  const body = { product: "gpu_10_minutes" };
  network.loseReply("/test-purchases");
  await user.call("POST /api/v1/test-purchases", { body });
  network.answer("/purchases", 503);
  const { purchases } = await user.call("GET /api/v1/purchases", { query: { limit: 5 } });
  assert.equal(purchases.length, 1);

  const createKey = () => user.call("POST /api/v1/api-keys", { body: { name: "script" } });
  network.answer("/api-keys", 429);
  network.loseReply("/api-keys");
  await assert.rejects(createKey(), Unreachable);
  network.answer("/api-keys", 429, { "retry-after": "60" });
  await assert.rejects(createKey(), { status: 429, retryAfterSeconds: 60 });
  assert.equal(network.count("/api-keys"), 3);

  for (let i = 0; i < 3; i++) network.answer("/credits", 502);
  await assert.rejects(user.call("GET /api/v1/credits"), { status: 502, code: undefined });
  const signal = AbortSignal.abort();
  await assert.rejects(user.call("GET /api/v1/credits", { signal }), { name: "AbortError" });
});
