import { type Call, Connection, type ConnectionOptions, refusalIn } from "./connection.js";
import { type EventOptions, followEvents, type UserEvent } from "./events.js";
import { type RunOptions, run, upload, type WaitOptions, wait } from "./jobs.js";
import type { CallArguments, Job, Reply, Route, Schemas } from "./routes.js";
import { type TokenStore, type Tokens, UserTokens } from "./tokens.js";

/** The server takes a repeated refresh for a retry only within 10 seconds. */
const REFRESH_TIMEOUT_MS = 4000;

type SignInRoute = { [R in Route]: Reply<R> extends Tokens ? R : never }[Route];

export interface UserOptions extends ConnectionOptions {
  /** Without a store, the sign-in lasts as long as this object. */
  store?: TokenStore;
}

/** Acts for one user: in an app, in a web page or in a script. */
export class User {
  private readonly connection: Connection;
  private readonly tokens: UserTokens;

  constructor(options: UserOptions) {
    const refresh = (refresh_token: string) =>
      this.connection.send("POST /auth/refresh", {
        body: { refresh_token },
        repeatable: true,
        timeoutMs: REFRESH_TIMEOUT_MS,
      });
    this.tokens = new UserTokens(refresh, options.store);
    this.connection = new Connection(options, this.tokens);
  }

  /** Calls a route that gives tokens, such as `POST /auth/apple`, and keeps them. */
  async signIn<R extends SignInRoute>(route: R, ...[options]: CallArguments<R>): Promise<Reply<R>> {
    const reply = await this.connection.send(route, (options ?? {}) as Call<R>);
    await this.tokens.replace(reply as Tokens);
    return reply;
  }

  /** Forgets the sign-in, and then ends it on the server. */
  async signOut(): Promise<void> {
    const tokens = await this.tokens.current();
    await this.tokens.replace(undefined);
    if (!tokens) return;
    const call = { body: { refresh_token: tokens.refresh_token }, repeatable: true };
    const headers = { authorization: `Bearer ${tokens.token}` };
    await this.connection.send("POST /auth/logout", call, headers);
  }

  /** Calls any route, such as `GET /api/v1/credits`. */
  call<R extends Route>(route: R, ...[options]: CallArguments<R>): Promise<Reply<R>> {
    return this.connection.call(route, (options ?? {}) as Call<R>);
  }

  /** Sends a request as it is, with the token and with no retry. It is for `/proxy/…`. */
  fetch(path: `/${string}`, init: RequestInit = {}): Promise<Response> {
    return this.connection.authorized(async ({ authorization }) => {
      const headers = new Headers(init.headers);
      if (authorization) headers.set("authorization", authorization);
      const response = await this.connection.fetch(this.connection.url + path, {
        ...init,
        headers,
      });
      if (!response.ok) throw await refusalIn(response);
      return response;
    });
  }

  /** Gives each of the user's events to `onEvent`, until the signal aborts or the sign-in ends. */
  events(onEvent: (event: UserEvent) => void, options: EventOptions = {}): Promise<void> {
    return followEvents(this.connection, onEvent, options);
  }

  /**
   * Submits a task, and gives its completed job.
   * Each `Blob` in `input` is uploaded as an asset, which is deleted when the job has ended.
   */
  run(task: string, input: Record<string, unknown> = {}, options: RunOptions = {}): Promise<Job> {
    return run(this.connection, task, input, options);
  }

  /** Waits for a job that was submitted earlier, and gives it once it has completed. */
  wait(jobId: string, options: WaitOptions = {}): Promise<Job> {
    return wait(this.connection, jobId, options);
  }

  /** Adds a file to the user's assets. A task takes it as `{ asset_id: asset.id }`. */
  upload(file: Blob, options: { signal?: AbortSignal } = {}): Promise<Schemas["media.Asset"]> {
    return upload(this.connection, file, options.signal);
  }
}
