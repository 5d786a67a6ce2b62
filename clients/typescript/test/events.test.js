import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { connect, createServer } from "node:net";
import { test } from "node:test";
import { User } from "coinslot";
import { JSDOM } from "jsdom";
import { adminToken, signIn, url } from "./stack.js";

const admin = new User({ url, store: { load: () => ({ token: adminToken }) } });

/** Relays to the gateway, until it is cut. */
async function relay(t) {
  const sockets = new Set();
  const gateway = new URL(url);
  const relay = { isCut: false };
  const server = createServer((near) => {
    if (relay.isCut) return near.destroy();
    const far = connect(gateway.port, gateway.hostname);
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
    near.pipe(far).pipe(near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  relay.url = `http://127.0.0.1:${server.address().port}`;
  relay.cut = () => {
    relay.isCut = true;
    for (const socket of sockets) socket.destroy();
  };
  t.after(() => {
    relay.cut();
    server.close();
  });
  return relay;
}

/** As in React Native: a `Response` has no `body`, and there is an `XMLHttpRequest`. */
function withoutStreamingFetch(t, origin) {
  const body = Object.getOwnPropertyDescriptor(Response.prototype, "body");
  delete Response.prototype.body;
  globalThis.XMLHttpRequest = new JSDOM("", { url: origin }).window.XMLHttpRequest;
  t.after(() => Object.defineProperty(Response.prototype, "body", body));
  // jsdom doesn't report a broken connection, so the client has to notice the silence.
  const later = setTimeout;
  t.mock.method(globalThis, "setTimeout", (action, ms, ...rest) =>
    later(action, ms === 45_000 ? 1500 : ms, ...rest),
  );
}

for (const [way, arrange] of [
  ["fetch", () => {}],
  ["XMLHttpRequest", withoutStreamingFetch],
]) {
  test(`over ${way}, the stream resumes with each event once`, async (t) => {
    const link = await relay(t);
    arrange(t, link.url);
    const { user, id, store } = await signIn({ url: link.url });
    const notify = (title) =>
      admin.call("POST /api/v1/admin/notifications", { body: { title, user_id: id } });
    const arrivals = new EventEmitter();
    const seen = [];
    const stop = new AbortController();
    t.after(() => stop.abort());
    const onEvent = (event) => {
      if (event.type === "notification.created") seen.push(event);
      arrivals.emit(event.data.title ?? event.type);
    };
    const following = user.events(onEvent, { signal: stop.signal });
    await once(arrivals, "stream.opened");
    await Promise.all([once(arrivals, "één"), notify("één")]);

    link.cut();
    store.tokens.token = "spoiled";
    await notify("missed");
    link.isCut = false;
    await once(arrivals, "missed");
    await Promise.all([once(arrivals, "last"), notify("last")]);
    stop.abort();
    await following;
    assert.deepEqual(
      seen.map(({ data }) => data.title),
      ["één", "missed", "last"],
    );

    const throwTitle = ({ data }) => assert.equal(data.title, undefined);
    const { lastEventId } = seen[1];
    await assert.rejects(user.events(throwTitle, { lastEventId }), { actual: "last" });
    await user.signOut();
    await assert.rejects(user.events(onEvent), { code: "UNAUTHENTICATED" });
  });
}
