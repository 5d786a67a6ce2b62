// A new user has 100 credits. The task `http` costs 4, and `cog` is set up to fail.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { JobFailed } from "coinslot";
import { picturePath, signIn } from "./stack.js";

test("run uploads, waits, is charged once and leaves no asset", async () => {
  const { user, network, credit } = await signIn();
  const image = new File([await readFile(picturePath)], "cat.png");
  const statuses = [];
  const onProgress = ({ status }) => statuses.push(status);
  network.loseReply("/jobs");
  network.loseReply("/confirm");

  const job = await user.run("http", { prompt: "ink", image }, { onProgress });
  assert.equal(statuses.at(-1), "completed");
  const output = await (await fetch(job.files[0].url)).arrayBuffer();
  assert.equal(output.byteLength, job.files[0].size_bytes);
  assert.equal((await user.wait(job.id)).id, job.id);

  await assert.rejects(user.run("cog", { image }), JobFailed);
  await assert.rejects(user.run("http", { image, count: 5 }), { status: 400, detail: /count/ });
  assert.deepEqual(await credit("credits"), [96, 0]);
  assert.deepEqual((await user.call("GET /api/v1/assets")).assets, []);
});

test("a large file goes in parts, and a lost reply repeats only one", async () => {
  const { user, network } = await signIn();
  const file = new File([await readFile(picturePath), new Uint8Array(9 << 20)], "large.png");
  network.loseReply(".2.part");
  const asset = await user.upload(file);
  assert.deepEqual([asset.status, asset.size_bytes], ["ready", file.size]);
  assert.equal(network.count(".1.part"), 1);
  assert.equal(network.count(".2.part"), 2);
});
