import type { ErrorCode, Job, Schemas } from "./routes.js";

type ErrorBody = Partial<Schemas["Error"]>;

/** The base of every error here. */
export class CoinslotError extends Error {
  override name = "CoinslotError";
}

/** No reply came, so the request may or may not have been carried out. */
export class Unreachable extends CoinslotError {
  override name = "Unreachable";
}

/** An error reply. `code` is stable, and `detail` is safe to show to a user. */
export class ApiError extends CoinslotError {
  override name = "ApiError";
  /** Undefined if a proxy or an object store answered instead of Coinslot. */
  readonly code: ErrorCode | undefined;
  readonly detail: string;
  readonly supportId: string | undefined;

  constructor(
    readonly status: number,
    body: ErrorBody,
    readonly retryAfterSeconds?: number,
  ) {
    const detail = body.detail ?? "The reply is not Coinslot's.";
    super(`${body.code ?? status}: ${detail}`);
    this.code = body.code;
    this.detail = detail;
    this.supportId = body.support_id;
  }
}

/** A 402, with what a paywall needs. Amounts are in whole units. */
export class InsufficientCredits extends ApiError {
  override name = "InsufficientCredits";
  readonly unit: string;
  readonly needed: number;
  readonly available: number;
  readonly debt: number;
  readonly resetsAt: Date | null;

  constructor(body: ErrorBody) {
    super(402, body);
    this.unit = body.unit ?? "";
    this.needed = body.needed ?? 0;
    this.available = body.available ?? 0;
    this.debt = body.debt ?? 0;
    this.resetsAt = body.resets_at ? new Date(body.resets_at) : null;
  }
}

/** This key's hold was captured. Give the result that you stored, and don't work again. */
export class AlreadyPaid extends CoinslotError {
  override name = "AlreadyPaid";

  constructor(readonly holdId: string) {
    super(`The work of this key is already paid for, by hold ${holdId}.`);
  }
}

/** An earlier call placed this key's hold, and its work may still be running. */
export class HoldInUse extends CoinslotError {
  override name = "HoldInUse";

  constructor(readonly holdId: string) {
    super(`An earlier call has this key's hold, ${holdId}. \`resume: true\` takes it over.`);
  }
}

/** The job failed or was cancelled. */
export class JobFailed extends CoinslotError {
  override name = "JobFailed";

  constructor(readonly job: Job) {
    super(`Job ${job.id} ${job.status}. ${job.last_error}`.trim());
  }
}
