"""Threads for work that XLA does without Python's lock: compiling, loading, and evaluating costly rows.

XLA cannot be interrupted, but the wait for a future can. The process ends only when the threads are idle, since XLA
would crash if it were still at work then.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def threads(process: int) -> ThreadPoolExecutor:
    """One pool for each `process`, because a fork has none of its parent's threads."""
    return ThreadPoolExecutor(cores(), "jaxglob")
