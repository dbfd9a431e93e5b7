import asyncio
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

URL = os.environ["REDIS_URL"]


def test_every_type(client):
    assert client.set("string", "ü", ex=100)
    assert client.get("string") == "ü"
    assert 0 < client.ttl("string") <= 100
    assert client.hset("hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hexpire("hash", 100, "a", "missing") == [1, -2]
    assert client.hgetall("hash") == {"a": "1", "b": "2"}
    assert client.rpush("list", 3, 1, 2) == 3
    assert client.sort("list") == ["1", "2", "3"]
    assert client.sadd("set", "a", "b") == 2
    assert set(client.smembers("set")) == {"a", "b"}
    assert client.zadd("zset", {"a": 1.5}) == 1
    assert [tuple(pair) for pair in client.zrange("zset", 0, -1, withscores=True)] == [("a", 1.5)]
    assert client.pfadd("visitors", "a", "b") and client.pfcount("visitors") == 2
    assert client.geoadd("places", (13.4, 52.5, "Berlin", 2.35, 48.85, "Paris")) == 2
    assert round(client.geodist("places", "Berlin", "Paris", "km"), -1) == 880
    assert client.bitfield("bits").incrby("u8", 0, 300).execute() == [44]
    assert client.restore("copy", 0, client.dump("list")) and client.llen("copy") == 3
    assert len(set(client.scan_iter(count=2))) == client.dbsize() == 9


def test_a_consumer_group(client):
    client.xgroup_create("events", "workers", mkstream=True)
    entry = client.xadd("events", {"n": 1})
    assert client.xreadgroup("workers", "first", {"events": ">"}, block=1000)
    assert client.xpending("events", "workers")["pending"] == 1
    assert client.xautoclaim("events", "workers", "second", 0)[1] == [(entry, {"n": "1"})]
    assert client.xack("events", "workers", entry) == 1
    assert client.xinfo_stream("events", full=True)["length"] == 1


def test_errors_become_their_exceptions(client):
    client.acl_setuser("reader", enabled=True, passwords=["+pw"], categories=["+@read"], keys=["a*"])
    assert client.acl_getuser("reader")["enabled"]
    address = {name: client.get_connection_kwargs()[name] for name in ("host", "port", "protocol")}
    with pytest.raises(redis.exceptions.NoPermissionError):
        redis.Redis(**address, username="reader", password="pw").get("b")
    assert client.acl_log()[0]["object"] == "b"
    with pytest.raises(redis.AuthenticationError):
        redis.Redis(**address, username="reader", password="wrong", retry=None).ping()
    with pytest.raises(redis.exceptions.NoScriptError):
        client.evalsha("0" * 40, 0)
    with client.pipeline() as pipe:
        pipe.watch("a")
        client.set("a", 1)
        pipe.multi()
        with pytest.raises(redis.WatchError):
            pipe.incr("a").execute()


def test_the_lock_excludes_others(client):
    def increment(_):
        with client.lock("lock", timeout=60, sleep=0.001) as lock:
            assert lock.extend(10) and lock.reacquire()
            client.set("count", int(client.get("count") or 0) + 1)

    client.script_flush()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(increment, range(100)))
    assert client.get("count") == "100"


def test_a_lock_that_expired_is_not_released(client, eventually):
    first, second = client.lock("lock", timeout=0.05), client.lock("lock")
    assert first.acquire()
    eventually(lambda: second.acquire(blocking=False))
    with pytest.raises(redis.exceptions.LockNotOwnedError):
        first.release()
    assert second.owned()


def test_keyspace_notifications(client, eventually):
    client.config_set("notify-keyspace-events", "Ex")
    with client.pubsub() as subscriber:
        subscriber.psubscribe("__keyevent@*__:expired")
        assert eventually(subscriber.get_message)["type"] == "psubscribe"
        client.set("brief", 1, px=1)
        assert eventually(subscriber.get_message)["data"] == "brief"
    client.config_set("notify-keyspace-events", "")


def test_introspection_parses(client):
    client.set("a", 1)
    assert client.info()["db0"]["keys"] == 1
    assert client.info("commandstats")["cmdstat_set"]["calls"] > 0
    assert client.client_info()["lib-name"].startswith("redis-py")
    assert client.client_list()
    assert client.command()["get"]["arity"] == 2
    assert client.memory_usage("a") > 0
    assert client.memory_stats()["keys.count"] == 1
    assert isinstance(client.slowlog_get(), list)


def test_asyncio_blocks_without_blocking_others(client):
    async def exchange():
        async with redis.asyncio.from_url(URL) as pool:
            return await asyncio.gather(pool.blpop("queue", 60), pool.rpush("queue", "job"))

    assert tuple(asyncio.run(exchange())[0]) == (b"queue", b"job")
