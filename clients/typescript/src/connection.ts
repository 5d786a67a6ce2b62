/** Requests to the gateway: retries, and the token that they carry. */

import { Unreachable } from "./errors.js";
import { KEYED_ROUTES } from "./generated/routes.js";
import { errorOf, isTemporary, leavesOutcomeUnknown, refusesToken } from "./refusals.js";
import type { CallOptions, Controls, Reply, Route } from "./routes.js";
import type { TokenSource, Tokens } from "./tokens.js";
import { Deadline, LONGEST_PAUSE_MS, pauseAfter, sleep, throwIfAborted } from "./waiting.js";

export interface ConnectionOptions {
  /** The gateway, such as `https://api.example.com`. */
  url: string;
  /** How long to wait for each reply. The default is 30 seconds. */
  timeoutMs?: number;
  /** How often to send a request again. The default is 4. */
  retries?: number;
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

export interface Attempts extends Controls {
  /** Whether a repeat is harmless even without a key. */
  repeatable?: boolean;
  /** Called when an attempt fails in a way that leaves its outcome unknown. */
  onUnknownOutcome?: () => void;
}

export type Call<R extends Route> = CallOptions<R> & Attempts;

export class Connection {
  readonly url: string;
  readonly fetch: NonNullable<ConnectionOptions["fetch"]>;

  constructor(
    private readonly options: ConnectionOptions,
    private readonly tokens: TokenSource,
  ) {
    this.url = options.url.trim().replace(/\/+$/, "");
    if (!/^https?:\/\//i.test(this.url)) {
      throw new TypeError("url must begin with http:// or https://.");
    }
    // A browser refuses a `fetch` that is called as another object's method.
    this.fetch = (url, init) => (options.fetch ?? fetch)(url, init);
  }

  call<R extends Route>(route: R, call: Call<R>): Promise<Reply<R>> {
    const keyed = { ...call, key: call.key || (KEYED_ROUTES.has(route) ? randomKey() : undefined) };
    return this.authorized((headers) => this.send(route, keyed, headers));
  }

  /** Does something with the token, and renews the token if it is refused. */
  async authorized<T>(use: (headers: Record<string, string>) => Promise<T>): Promise<T> {
    let tokens = await this.tokens.current();
    // The first renewal may only find another tab's token, which can have expired too.
    for (let renewals = 0; ; renewals++) {
      try {
        return await use(bearer(tokens));
      } catch (error) {
        if (!tokens || !refusesToken(error) || renewals === 2) throw error;
        tokens = await this.tokens.renew(tokens);
        if (!tokens) throw error;
      }
    }
  }

  async send<R extends Route>(route: R, call: Call<R>, given = {}): Promise<Reply<R>> {
    const [method, template] = route.split(" ") as [string, string];
    const headers: Record<string, string> = { ...given };
    // Any text will do as a key, but a header takes only ASCII.
    if (call.key) headers["idempotency-key"] = encodeURI(call.key);
    const hasBody = method !== "GET" && method !== "DELETE";
    if (hasBody) headers["content-type"] = "application/json";
    const body = hasBody ? JSON.stringify(call.body ?? {}, refuseNonFinite) : undefined;
    const url = this.url + fill(template, call.path) + queryOf(call.query);
    const repeatable = call.repeatable || KEYED_ROUTES.has(route);
    return this.retrying(url, { method, headers, body }, { ...call, repeatable }, (response) =>
      response.headers.get("content-type")?.startsWith("application/json")
        ? response.json()
        : response.text(),
    );
  }

  async retrying<T>(
    url: string,
    init: RequestInit,
    attempts: Attempts,
    read: (response: Response) => Promise<T>,
  ): Promise<T> {
    const harmless = attempts.repeatable || init.method === "GET" || init.method === "PUT";
    for (let retried = 0; ; retried++) {
      try {
        return await this.attempt(url, init, attempts, read);
      } catch (error) {
        const unknown = leavesOutcomeUnknown(error);
        if (unknown) attempts.onUnknownOutcome?.();
        if (!isTemporary(error) || (unknown && !harmless)) throw error;
        const pause = pauseAfter(error, retried);
        if (retried >= (this.options.retries ?? 4) || pause > LONGEST_PAUSE_MS) throw error;
        await sleep(pause, attempts.signal);
      }
    }
  }

  private async attempt<T>(
    url: string,
    init: RequestInit,
    { signal, timeoutMs }: Controls,
    read: (response: Response) => Promise<T>,
  ): Promise<T> {
    const deadline = new Deadline(timeoutMs ?? this.options.timeoutMs ?? 30_000, signal);
    let refusal: Error;
    try {
      const response = await this.fetch(url, { ...init, signal: deadline.signal });
      if (response.ok) return await read(response);
      refusal = await refusalIn(response);
    } catch (cause) {
      throwIfAborted(signal);
      throw new Unreachable("No reply from Coinslot.", { cause });
    } finally {
      deadline.end();
    }
    throw refusal;
  }
}

export async function refusalIn(response: Response): Promise<Error> {
  return errorOf(response.status, await response.text(), response.headers.get("retry-after"));
}

function bearer(tokens: Tokens | undefined): Record<string, string> {
  return tokens ? { authorization: `Bearer ${tokens.token}` } : {};
}

function fill(template: string, values: Record<string, unknown> = {}): string {
  return template.replace(/\{(\w+)\}/g, (_, name: string) => {
    const value = String(values[name] ?? "").trim();
    // A URL drops these segments, and the request would reach another route.
    if (/^\.{0,2}$/.test(value)) throw new TypeError(`path.${name} is missing or is only dots.`);
    return encodeURIComponent(value);
  });
}

function queryOf(values: Record<string, unknown> = {}): string {
  const pairs = Object.entries(values).flatMap(([name, value]) =>
    [value ?? []].flat().map((item) => `${name}=${encodeURIComponent(String(item))}`),
  );
  return pairs.length ? `?${pairs.join("&")}` : "";
}

/** JSON would turn NaN into null, and a capture or a refund without an amount takes everything. */
function refuseNonFinite(name: string, value: unknown): unknown {
  if (typeof value === "number" && !Number.isFinite(value)) {
    throw new TypeError(`${name} must be a finite number.`);
  }
  return value;
}

/** A key need only differ from one user's other keys, so it needs no `crypto`, which Hermes lacks. */
function randomKey(): string {
  const parts = [Date.now(), Math.random(), Math.random()];
  return parts.map((part) => part.toString(36).replace("0.", "")).join("-");
}
