"""Tiles side by side on a processor's cores."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch


@contextlib.contextmanager
def threaded_map(jobs: int) -> Iterator[Callable[..., Iterator]]:
    """`map`, with torch's threads dealt out among the jobs. A tile is too small to keep several of them busy."""
    threads = torch.get_num_threads()
    workers = min(threads, jobs)
    if workers <= 1:
        yield map
        return
    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(threads // workers,))
    try:
        torch.set_num_threads(1)
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
