import os
import time

import pytest
import redis


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def client(request):
    with redis.from_url(os.environ["REDIS_URL"], protocol=request.param, decode_responses=True) as client:
        client.flushall()
        yield client


@pytest.fixture
def eventually():
    def wait(condition):
        deadline = time.monotonic() + 60
        while not (result := condition()):
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.01)
        return result

    return wait
