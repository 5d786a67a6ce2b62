/** The user's event stream, resumed after each break. */

import { createParser } from "eventsource-parser";
import type { Connection } from "./connection.js";
import { isTemporary } from "./refusals.js";
import { readStream } from "./streams.js";
import { Deadline, pauseAfter, sleep } from "./waiting.js";

/** The server sends a heartbeat every 15 seconds. */
const LONGEST_SILENCE_MS = 45_000;

export interface UserEvent {
  /** Such as `job.updated`. After `stream.reset`, fetch your state again. */
  type: string;
  data: Record<string, unknown>;
  /** Store it, to resume from here at the next launch. */
  lastEventId: string | undefined;
}

export interface EventOptions {
  /** Ends the stream. */
  signal?: AbortSignal;
  /** Starts after this event, and not from now. */
  lastEventId?: string;
}

export async function followEvents(
  connection: Connection,
  onEvent: (event: UserEvent) => void,
  { signal, lastEventId }: EventOptions,
): Promise<void> {
  let failures = 0;

  async function connect(authorization: Record<string, string>) {
    const silence = new Deadline(LONGEST_SILENCE_MS, signal);
    // What the listener throws goes to the caller, and must not look like a broken connection.
    const thrown: unknown[] = [];
    const parser = createParser({
      onEvent({ id, event = "message", data }) {
        if (silence.signal.aborted) return;
        lastEventId = id ?? lastEventId;
        failures = 0;
        try {
          onEvent({ type: event, data: JSON.parse(data), lastEventId });
        } catch (error) {
          thrown.push(error);
          silence.end();
        }
      },
    });
    const after = lastEventId ? `?last_event_id=${encodeURIComponent(lastEventId)}` : "";
    await readStream(connection, {
      url: `${connection.url}/api/v1/events${after}`,
      headers: { ...authorization, accept: "text/event-stream" },
      signal: silence.signal,
      onText(text) {
        if (!silence.signal.aborted) silence.restart();
        parser.feed(text);
      },
    }).finally(silence.end);
    return thrown;
  }

  while (!signal?.aborted) {
    let refusal: unknown;
    const thrown = await connection.authorized(connect).catch((error) => {
      if (!isTemporary(error) && !signal?.aborted) throw error;
      refusal = error;
      return [];
    });
    if (thrown.length) throw thrown[0];
    await sleep(pauseAfter(refusal, failures++), signal).catch(() => {});
  }
}
