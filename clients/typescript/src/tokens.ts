/** Keeping a token fresh. Calls that are refused together share one renewal. */

import { ApiError } from "./errors.js";
import type { Schemas } from "./routes.js";

export type Tokens = Pick<Schemas["auth.SignIn"], "token" | "refresh_token" | "user_id">;

/** Where a sign-in is kept between launches, such as the keychain. */
export interface TokenStore {
  load(): Tokens | null | undefined | Promise<Tokens | null | undefined>;
  /** Gets null when the sign-in has ended. */
  save(tokens: Tokens | null): unknown;
}

export interface TokenSource {
  current(): Promise<Tokens | undefined>;
  /** What to use in place of tokens that were refused, if anything. */
  renew(refused: Tokens): Promise<Tokens | undefined>;
}

export class ServerTokens implements TokenSource {
  private latest: Tokens | undefined;
  private exchanging: Promise<Tokens> | undefined;

  constructor(private readonly exchange: () => Promise<Tokens>) {}

  async current(): Promise<Tokens> {
    if (this.latest) return this.latest;
    this.exchanging ??= this.exchange()
      .then((tokens) => {
        this.latest = tokens;
        return tokens;
      })
      .finally(() => {
        this.exchanging = undefined;
      });
    return this.exchanging;
  }

  renew(refused: Tokens): Promise<Tokens> {
    if (this.latest === refused) this.latest = undefined;
    return this.current();
  }
}

export class UserTokens implements TokenSource {
  private latest: Tokens | undefined;
  private lastTurn: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly refresh: (refreshToken: string) => Promise<Tokens>,
    private readonly store?: TokenStore,
  ) {}

  async current(): Promise<Tokens | undefined> {
    return this.latest ?? this.inTurn(() => this.load());
  }

  renew(refused: Tokens): Promise<Tokens | undefined> {
    return this.inTurn(async () => {
      // Another call, or another tab with the same store, may have refreshed already.
      const stored = await this.load();
      // A call that one user began must not be finished as the next user.
      if (!stored?.refresh_token || stored.user_id !== refused.user_id) return undefined;
      if (stored.token !== refused.token) return stored;
      try {
        await this.save(await this.refresh(stored.refresh_token));
      } catch (error) {
        if (error instanceof ApiError && error.status === 401) await this.save(undefined);
        throw error;
      }
      return this.latest;
    });
  }

  replace(tokens: Tokens | undefined): Promise<void> {
    return this.inTurn(() => this.save(tokens));
  }

  /** One at a time, so that a refresh can't undo a sign-out that came while it was under way. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const turn = this.lastTurn.then(work, work);
    this.lastTurn = turn;
    return turn;
  }

  private async load(): Promise<Tokens | undefined> {
    if (this.store) this.latest = (await this.store.load()) ?? undefined;
    return this.latest;
  }

  private async save(tokens: Tokens | undefined): Promise<void> {
    this.latest = tokens;
    await this.store?.save(tokens ?? null);
  }
}
