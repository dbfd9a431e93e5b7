import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const url = new URL(process.env.REDIS_URL);
const connection = { host: url.hostname, port: Number(url.port), password: url.password };

// A queue with a worker that has not started yet.
async function open(t, name, work, options = {}) {
  const queue = new Queue(name, { connection });
  const events = new QueueEvents(name, { connection, lastEventId: "0" });
  const worker = new Worker(name, work, { connection, autorun: false, ...options });
  t.after(() => Promise.all([worker.close(), events.close(), queue.close()]));
  await events.waitUntilReady();
  return { queue, events, worker };
}

test("many jobs run once each", async (t) => {
  let runs = 0;
  const square = async (job) => {
    runs += 1;
    await job.updateProgress({ half: 0.5 });
    return { square: job.data.n ** 2, text: job.data.text };
  };
  const { queue, events, worker } = await open(t, "bulk", square, { concurrency: 8 });
  events.setMaxListeners(0);
  queue.setMaxListeners(0);
  const text = 'ü/"\n😀';
  const jobs = await queue.addBulk(Array.from({ length: 200 }, (_, n) => ({ name: "n", data: { n, text } })));
  void worker.run();
  const results = await Promise.all(jobs.map((job) => job.waitUntilFinished(events)));
  assert.deepEqual(results[199], { square: 199 ** 2, text });
  assert.equal(runs, 200);
  assert.equal((await queue.clean(0, 50, "completed")).length, 50);
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
});

test("priorities, delays, retries and deduplication", async (t) => {
  const order = [];
  const { queue, events, worker } = await open(t, "options", async (job) => {
    order.push(job.name);
    if (job.name === "failing") throw new Error("no luck");
  });
  await queue.add("low", {}, { priority: 9, deduplication: { id: "once" } });
  await queue.add("duplicate", {}, { deduplication: { id: "once" } });
  await queue.add("high", {}, { priority: 1 });
  const retried = { priority: 10, delay: 100, attempts: 3, backoff: { type: "fixed", delay: 20 } };
  const failing = await queue.add("failing", {}, retried);
  void worker.run();
  await assert.rejects(failing.waitUntilFinished(events), /no luck/);
  assert.deepEqual(order, ["high", "low", "failing", "failing", "failing"]);
});

test("a parent waits for its children", async (t) => {
  const sum = async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b, job.data.n);
  const { events, worker } = await open(t, "flow", sum, { limiter: { max: 2, duration: 50 } });
  const flows = new FlowProducer({ connection });
  t.after(() => flows.close());
  const node = (n, ...children) => ({ name: "sum", queueName: "flow", data: { n }, children });
  const { job } = await flows.add(node(1, node(2, node(3)), node(4)));
  void worker.run();
  assert.equal(await job.waitUntilFinished(events), 10);
});

test("a scheduler repeats a job", async (t) => {
  const { queue, worker } = await open(t, "repeat", async () => {});
  await queue.upsertJobScheduler("tick", { every: 100 });
  void worker.run();
  const [first] = await once(worker, "completed");
  const [second] = await once(worker, "completed");
  assert.notEqual(first.id, second.id);
  assert.equal(await queue.removeJobScheduler("tick"), true);
});
