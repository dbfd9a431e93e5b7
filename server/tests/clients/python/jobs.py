"""What the Celery and RQ workers run."""

import os

from celery import Celery

app = Celery(broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task
def total(numbers):
    return sum(numbers)


def divide(a, b):
    return a / b
