import os
import subprocess
import sys

import celery
import redis
import rq

import jobs


def test_celery_runs_a_chord_and_a_delayed_task():
    command = [sys.executable, "-m", "celery", "-A", "jobs", "worker", "--pool=threads", "--concurrency=4"]
    with subprocess.Popen(command) as worker:
        try:
            sums = celery.chord(jobs.total.s([n, n]) for n in range(20))(jobs.total.s())
            assert sums.get(timeout=120) == 380
            assert jobs.total.apply_async([[1, 2]], countdown=0.2, priority=5).get(timeout=120) == 3
            assert jobs.app.control.ping(timeout=60, limit=1)
        finally:
            worker.kill()


def test_rq_runs_jobs_in_order_and_keeps_failures():
    connection = redis.from_url(os.environ["REDIS_URL"])
    queue = rq.Queue("arithmetic", connection=connection)
    first = queue.enqueue(jobs.divide, 6, 3)
    second = queue.enqueue(jobs.divide, 8, 2, depends_on=first)
    failing = queue.enqueue(jobs.divide, 1, 0, retry=rq.Retry(max=2))
    rq.SimpleWorker([queue], connection=connection).work(burst=True)
    assert (first.return_value(), second.return_value()) == (2, 4)
    assert queue.failed_job_registry.get_job_ids() == [failing.id]
    assert "ZeroDivisionError" in failing.latest_result().exc_string
