import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { Redis } from "ioredis";

async function connect(t, options = {}) {
  const client = new Redis(process.env.REDIS_URL, options);
  t.after(() => client.disconnect());
  await once(client, "ready");
  await client.flushall();
  return client;
}

test("binary values, automatic pipelines and scan streams", async (t) => {
  const client = await connect(t, { enableAutoPipelining: true, db: 3 });
  const bytes = Buffer.from([0, 255, 13, 10]);
  await Promise.all(Array.from({ length: 2000 }, (_, n) => client.set(`key:${n}`, bytes)));
  assert.deepEqual(await client.getBuffer("key:7"), bytes);
  const batches = await client.scanStream({ match: "key:*", count: 100 }).toArray();
  assert.equal(new Set(batches.flat()).size, 2000);
});

test("a transaction reports each command's result", async (t) => {
  const client = await connect(t);
  const [set, wrong, all] = await client.multi().hset("h", { a: 1 }).incr("h").hgetall("h").exec();
  assert.deepEqual(set, [null, 1]);
  assert.match(wrong[0].message, /^WRONGTYPE/);
  assert.deepEqual(all, [null, { a: "1" }]);
  await assert.rejects(client.multi().call("set", "a").exec(), /EXECABORT/);
});

test("a defined command outlives SCRIPT FLUSH", async (t) => {
  const client = await connect(t);
  client.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('incrby', KEYS[1], ARGV[1])" });
  assert.equal(await client.add("n", 2), 2);
  await client.script("FLUSH");
  assert.equal(await client.add("n", 3), 5);
});

test("a subscriber that is cut off subscribes again", async (t) => {
  const [client, subscriber] = [await connect(t), await connect(t)];
  await subscriber.subscribe("news");
  const id = (await client.client("LIST")).match(/^id=(\d+) .* sub=1 /m)[1];
  const back = once(subscriber, "ready");
  assert.equal(await client.client("KILL", "ID", id), 1);
  await back;
  await subscriber.ping();
  const message = once(subscriber, "message");
  assert.equal(await client.publish("news", "hello"), 1);
  assert.deepEqual(await message, ["news", "hello"]);
});

test("a monitor sees commands", async (t) => {
  const client = await connect(t);
  const monitor = await client.monitor();
  t.after(() => monitor.disconnect());
  const seen = once(monitor, "monitor");
  await client.set("a b", "c");
  assert.deepEqual((await seen)[1], ["set", "a b", "c"]);
});
