// tests/clients/test_typescript.py starts a stack, installs the packed client, and runs these files.

import { Server, User } from "coinslot";

export const { url, apiKey, adminToken, picturePath } = JSON.parse(process.env.STACK);

/** A `fetch` that notes each path, and loses what it is told to. */
export class Network {
  paths = [];
  #faults = [];

  /** The next request whose path has this ending is carried out, and never answered. */
  loseReply(ending) {
    this.#faults.push({ ending });
  }

  /** The next such request doesn't get through, and a proxy answers it. */
  answer(ending, status, headers) {
    this.#faults.push({ ending, response: new Response("<html>", { status, headers }) });
  }

  /** The next such request carries a token that the gateway refuses. */
  refuseToken(ending) {
    this.#faults.push({ ending, headers: { authorization: "Bearer spoiled" } });
  }

  count(ending) {
    return this.paths.filter((path) => path.endsWith(ending)).length;
  }

  fetch = async (target, init) => {
    const path = new URL(target).pathname;
    this.paths.push(path);
    const index = this.#faults.findIndex(({ ending }) => path.endsWith(ending));
    if (index < 0) return fetch(target, init);
    const [{ response, headers }] = this.#faults.splice(index, 1);
    if (response) return response;
    if (headers) return fetch(target, { ...init, headers });
    await (await fetch(target, init)).text();
    throw new TypeError("fetch failed");
  };
}

export class MemoryStore {
  tokens = null;
  load = async () => this.tokens;
  save = async (tokens) => {
    this.tokens = tokens;
  };
}

export async function signIn(options = {}) {
  const network = new Network();
  const store = new MemoryStore();
  const user = new User({ url, fetch: network.fetch, store, ...options });
  const body = { test_user_id: crypto.randomUUID() };
  const { user_id: id } = await user.signIn("POST /auth/mock-login", { body });
  const server = new Server({ url, apiKey, fetch: network.fetch });
  const credit = async (unit) => {
    const { available, held } = (await server.user(id)).credits.find((c) => c.unit === unit);
    return [available, held];
  };
  return { user, id, server, network, store, credit };
}
