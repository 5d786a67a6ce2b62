// It is only compiled, against the installed package. Each expected error must really be one.

import { ApiError, type Job, type Server, type User } from "coinslot";

export async function check(user: User, server: Server, error: unknown) {
  await user.signIn("POST /auth/mock-login", { body: { test_user_id: "ada" } });
  const { credits } = await user.call("GET /api/v1/credits");
  const job: Job = await user.call("GET /api/v1/jobs/{job_id}", { path: { job_id: "1" } });
  const left: number = (await server.charge("1", { unit: "pages", amount: 1 })).credit.available;
  const result: string = await server.hold("1", { unit: "pages", amount: 4 }, async () => "done");
  await user.call("POST /api/v1/jobs", { body: { task: "restyle", input: { count: 2 } } });

  // @ts-expect-error: there is no such route.
  await user.call("GET /api/v1/nothing");
  // @ts-expect-error: the path has a parameter.
  await user.call("GET /api/v1/jobs/{job_id}");
  // @ts-expect-error: the body has a required field.
  await user.signIn("POST /auth/mock-login", { body: {} });
  // @ts-expect-error: this route gives no tokens.
  await user.signIn("GET /api/v1/credits");
  // @ts-expect-error: a charge needs an amount.
  await server.charge("1", { unit: "pages" });
  // @ts-expect-error: there is no such status.
  if (job.status === "done") return;
  // @ts-expect-error: there is no such code.
  if (error instanceof ApiError && error.code === "HOLD_OVER") return;
  return [credits.map(({ unit }) => unit.length), left, result];
}
