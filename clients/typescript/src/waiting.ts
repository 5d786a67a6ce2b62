/** Pauses and time limits. React Native lacks `AbortSignal.any` and `AbortSignal.timeout`. */

import { ApiError } from "./errors.js";

const FIRST_PAUSE_MS = 250;
export const LONGEST_PAUSE_MS = 30_000;

export function pauseAfter(error: unknown, retried: number): number {
  if (error instanceof ApiError && error.retryAfterSeconds) return error.retryAfterSeconds * 1000;
  return (Math.min(FIRST_PAUSE_MS * 2 ** retried, LONGEST_PAUSE_MS) * (1 + Math.random())) / 2;
}

export function throwIfAborted(signal?: AbortSignal): void {
  if (!signal?.aborted) return;
  throw signal.reason ?? Object.assign(new Error("Aborted."), { name: "AbortError" });
}

/** Its signal aborts when the caller's does, or when the time is up. */
export class Deadline {
  private readonly controller = new AbortController();
  private timer: ReturnType<typeof setTimeout> | undefined;
  readonly signal = this.controller.signal;

  constructor(
    private readonly ms: number,
    private readonly outer?: AbortSignal,
  ) {
    throwIfAborted(outer);
    outer?.addEventListener("abort", this.end);
    this.restart();
  }

  restart(): void {
    clearTimeout(this.timer);
    if (Number.isFinite(this.ms)) this.timer = setTimeout(this.end, this.ms);
  }

  readonly end = (): void => {
    clearTimeout(this.timer);
    this.outer?.removeEventListener("abort", this.end);
    this.controller.abort();
  };
}

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  const deadline = new Deadline(ms, signal);
  await new Promise((resolve) => deadline.signal.addEventListener("abort", resolve));
  throwIfAborted(signal);
}
