/** Running a task: its files, its submission, and the wait for its end. */

import type { Connection } from "./connection.js";
import { ApiError, JobFailed } from "./errors.js";
import { isTemporary } from "./refusals.js";
import type { Job, Schemas } from "./routes.js";
import { sleep } from "./waiting.js";

const FIRST_POLL_MS = 100;
const SLOWEST_POLL_MS = 2000;
const PART_BYTES = 8 * 1024 ** 2;
// Few enough that a slow connection sends them before their URLs expire.
const PARTS_FOR_EACH_ASK = 4;
const CONFIRM_TIMEOUT_MS = 610_000;

export interface WaitOptions {
  /** Gets the job at first, and whenever its status or progress has changed. */
  onProgress?: (job: Job) => void;
  /** Ends the wait. The job goes on. */
  signal?: AbortSignal;
}

export interface RunOptions extends WaitOptions {
  key?: string;
}

export async function run(
  connection: Connection,
  task: string,
  given: Record<string, unknown>,
  options: RunOptions,
): Promise<Job> {
  const { key, signal } = options;
  const uploaded: string[] = [];
  let jobMayRun = false;

  async function withAssets(value: unknown): Promise<unknown> {
    if (value instanceof Blob) {
      const { id } = await upload(connection, value, signal);
      uploaded.push(id);
      return { asset_id: id };
    }
    if (!Array.isArray(value) && value?.constructor !== Object) return value;
    const entries: [string, unknown][] = [];
    for (const [name, item] of Object.entries(value)) entries.push([name, await withAssets(item)]);
    return Array.isArray(value) ? entries.map(([, item]) => item) : Object.fromEntries(entries);
  }

  try {
    const body = { task, input: (await withAssets({ ...given })) as typeof given };
    const onUnknownOutcome = () => {
      jobMayRun = true;
    };
    const submitted = await connection
      .call("POST /api/v1/jobs", { body, key, signal, onUnknownOutcome })
      .catch((error) => {
        jobMayRun ||= !(error instanceof ApiError) && signal?.aborted === true;
        throw error;
      });
    jobMayRun = true;
    const ended = await follow(connection, submitted, options);
    jobMayRun = false;
    return completed(ended);
  } finally {
    if (!jobMayRun) await Promise.all(uploaded.map((id) => discard(connection, id)));
  }
}

export async function wait(connection: Connection, id: string, options: WaitOptions): Promise<Job> {
  return completed(await follow(connection, await read(connection, id, options.signal), options));
}

export async function upload(
  connection: Connection,
  file: Blob & { name?: string },
  signal?: AbortSignal,
): Promise<Schemas["media.Asset"]> {
  const body = { filename: file.name, size_bytes: String(file.size) };
  const { asset, upload_url } = await connection.call("POST /api/v1/assets", { body, signal });
  try {
    if (file.size <= PART_BYTES) await put(connection, upload_url, file, signal);
    else await putParts(connection, asset.id, file, signal);
    return await connection.call("POST /api/v1/assets/{asset_id}/confirm", {
      path: { asset_id: asset.id },
      signal,
      timeoutMs: CONFIRM_TIMEOUT_MS,
      repeatable: true,
    });
  } catch (error) {
    await discard(connection, asset.id);
    throw error;
  }
}

async function putParts(connection: Connection, id: string, file: Blob, signal?: AbortSignal) {
  const asking = { path: { asset_id: id }, signal, repeatable: true };
  for (;;) {
    const { parts } = await connection.call("POST /api/v1/assets/{asset_id}/upload", asking);
    if (!parts.length) return;
    for (const { url, offset_bytes, size_bytes } of parts.slice(0, PARTS_FOR_EACH_ASK)) {
      await put(connection, url, file.slice(offset_bytes, offset_bytes + size_bytes), signal);
    }
  }
}

function put(connection: Connection, url: string, body: Blob, signal?: AbortSignal) {
  // `fetch` can't tell a slow upload from a stalled one, so the upload has no time limit.
  const unhurried = { signal, timeoutMs: Number.POSITIVE_INFINITY };
  return connection.retrying(url, { method: "PUT", body }, unhurried, (reply) => reply.text());
}

/** It polls, because a browser has few connections to give and a stream would take one per job. */
async function follow(connection: Connection, first: Job, { onProgress, signal }: WaitOptions) {
  let job = first;
  onProgress?.(job);
  for (let polls = 0; !["completed", "failed", "cancelled"].includes(job.status); polls++) {
    await sleep(Math.min(FIRST_POLL_MS * 1.5 ** polls, SLOWEST_POLL_MS), signal);
    const before = job;
    // The job outlives an outage, so the wait does too.
    job = await read(connection, job.id, signal).catch((error) => {
      if (isTemporary(error)) return before;
      throw error;
    });
    if (job.status !== before.status || job.progress !== before.progress) onProgress?.(job);
  }
  return job;
}

function read(connection: Connection, job_id: string, signal?: AbortSignal): Promise<Job> {
  return connection.call("GET /api/v1/jobs/{job_id}", { path: { job_id }, signal });
}

function completed(job: Job): Job {
  if (job.status !== "completed") throw new JobFailed(job);
  return job;
}

/** A leftover asset only takes storage, which is no reason to lose a result or its error. */
async function discard(connection: Connection, asset_id: string): Promise<void> {
  await connection.call("DELETE /api/v1/assets/{asset_id}", { path: { asset_id } }).catch(() => {});
}
