/** A hold around a piece of work. */

import type { Connection } from "./connection.js";
import { AlreadyPaid, HoldInUse } from "./errors.js";
import type { Schemas } from "./routes.js";

export type HoldOptions = Schemas["server.HoldRequest"] & {
  /** With a key, the work runs only once. */
  key?: string;
  /** Takes over the key's hold from a worker that you know has died. */
  resume?: boolean;
};

export interface Hold {
  /** The hold's UUID, which is also the id of its charge. */
  readonly id: string;
  /** Charges now: the whole hold, or `amount` of it. The rest goes back. */
  capture(amount?: number): Promise<Schemas["server.CaptureResponse"]>;
  /** Ends the hold now, with no charge. */
  release(): Promise<Schemas["server.ReleaseResponse"]>;
}

export async function withHold<T>(
  connection: Connection,
  user_id: string,
  options: HoldOptions,
  work: (hold: Hold) => T | Promise<T>,
): Promise<T> {
  const path = { user_id, hold_id: await place(connection, user_id, options) };
  const route = "POST /api/v1/server/users/{user_id}/holds/{hold_id}";
  // The latest capture or release. The work may have begun one without awaiting it.
  let ending: Promise<unknown> | undefined;
  const end = <Ended>(call: Promise<Ended>) => {
    ending = call;
    return call;
  };
  const hold: Hold = {
    id: path.hold_id,
    capture: (amount) =>
      end(connection.call(`${route}/capture`, { path, body: { amount }, repeatable: true })),
    release: () => end(connection.call(`${route}/release`, { path, repeatable: true })),
  };

  let result: T;
  try {
    result = await work(hold);
    await ending;
  } catch (error) {
    // The work's error matters more, and a hold that can't be released expires.
    await (ending ?? Promise.reject()).catch(hold.release).catch(() => {});
    throw error;
  }
  if (!ending) await hold.capture();
  return result;
}

async function place(connection: Connection, user_id: string, options: HoldOptions) {
  const { key, resume, ...body } = options;
  let replyWasLost = false;
  const placed = await connection.call("POST /api/v1/server/users/{user_id}/holds", {
    path: { user_id },
    body,
    key,
    onUnknownOutcome: () => {
      replyWasLost = true;
    },
  });
  if (placed.state === "captured") throw new AlreadyPaid(placed.hold_id);
  // Two runs on one hold would do the work twice for one charge. But after a lost reply, the
  // earlier call that the server reports is this run's own.
  if (placed.replayed && !resume && !replyWasLost) throw new HoldInUse(placed.hold_id);
  return placed.hold_id;
}
