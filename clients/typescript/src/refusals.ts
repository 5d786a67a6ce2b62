/** Reading an error reply, and what to do about it. */

import { ApiError, InsufficientCredits, Unreachable } from "./errors.js";

export function errorOf(status: number, text: string, retryAfter: string | null): ApiError {
  const body = errorBody(text);
  if (status === 402) return new InsufficientCredits(body);
  return new ApiError(status, body, Number(retryAfter) || undefined);
}

/** Any other 401 is about something that the request carried, such as an app's token. */
export function refusesToken(error: unknown): boolean {
  const code = error instanceof ApiError && error.code;
  return code === "UNAUTHENTICATED" || code === "TOKEN_EXPIRED" || code === "TOKEN_REVOKED";
}

export function leavesOutcomeUnknown(error: unknown): boolean {
  if (error instanceof ApiError) return [502, 503, 504].includes(error.status);
  return error instanceof Unreachable;
}

export function isTemporary(error: unknown): boolean {
  return leavesOutcomeUnknown(error) || (error instanceof ApiError && error.status === 429);
}

function errorBody(text: string) {
  try {
    const body = JSON.parse(text);
    return body.support_id ? body : {};
  } catch {
    return {};
  }
}
