/** What each route takes and gives, from the OpenAPI document. */

import type { components } from "./generated/openapi.js";
import type { Routes } from "./generated/routes.js";

export type Schemas = components["schemas"];
export type ErrorCode = Schemas["ErrorCode"];
export type Job = Schemas["media.Job"];

/** A verb and a path, such as `GET /api/v1/jobs/{job_id}`. */
export type Route = keyof Routes;

type JsonOf<Message> = Message extends { content: { "application/json": infer Json } }
  ? Json
  : never;
type Parameters<R extends Route> = Routes[R]["parameters"];

export type Body<R extends Route> = JsonOf<Routes[R]["requestBody"]>;

/** A reply that the document doesn't describe comes parsed if it is JSON, and else as text. */
export type Reply<R extends Route> = R extends Route
  ? [JsonOf<Routes[R]["responses"]["2XX"]>] extends [never]
    ? unknown
    : JsonOf<Routes[R]["responses"]["2XX"]>
  : never;

export interface Controls {
  /** The `Idempotency-Key`. A route that takes one gets a random key if this is left out. */
  key?: string;
  signal?: AbortSignal;
  timeoutMs?: number;
}

export type CallOptions<R extends Route> = Controls &
  Pick<Parameters<R>, "path" | "query"> &
  (undefined extends Routes[R]["requestBody"] ? { body?: Body<R> } : { body: Body<R> });

/** The options may be left out if none of them is required. */
export type CallArguments<R extends Route> =
  Record<never, never> extends CallOptions<R>
    ? [options?: CallOptions<R>]
    : [options: CallOptions<R>];
