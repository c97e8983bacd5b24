"""Does long jobs here, in local processes or on a Dask cluster, and outlives a worker's death."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from marketsim.system.errors import InputError
from marketsim.system.workers import DIED, cores, start_pool

Job = TypeVar("Job")
Finished = Iterator[tuple[str, Any]]  # a job's key, and its result or the exception that ended it
TRIES, CONNECT_SECONDS = 2, 15


def finish(
    work: Callable[[Job], Any], jobs: Mapping[str, Job], workers: int | None, scheduler: str | None
) -> Finished:
    """In the order that they finish."""
    if scheduler and jobs:
        return _on_cluster(work, jobs, scheduler)
    if (count := min(workers or cores(), len(jobs))) > 1:
        return _in_processes(work, jobs, count)
    return ((key, work(job)) for key, job in jobs.items())


def _in_processes(work: Callable[[Job], Any], jobs: Mapping[str, Job], workers: int) -> Finished:
    """Each worker is a pool of its own, so that its death takes no other job with it."""
    waiting, tries = deque(jobs), Counter[str]()
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[Any], tuple[str, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool = idle.pop() if idle else start_pool(1)
                try:
                    future = pool.submit(work, jobs[waiting[0]])
                except BrokenProcessPool:  # it died while it was idle
                    pool.shutdown()
                    continue
                running[future] = waiting.popleft(), pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    idle.append(pool)
                    yield key, future.exception() or future.result()
                    continue
                pool.shutdown()
                tries[key] += 1
                if tries[key] < TRIES:
                    waiting.appendleft(key)
                else:
                    yield key, ChildProcessError(DIED)
    finally:
        for _, pool in running.values():
            for process in pool._processes.values():  # or Ctrl-C would wait for their runs to end
                process.terminate()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown(cancel_futures=True)


def _on_cluster(work: Callable[[Job], Any], jobs: Mapping[str, Job], address: str) -> Finished:
    """Dask itself gives a dead worker's jobs to another."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError(
            'scheduler: Dask is not installed; pip install "dask[distributed]"'
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: no Dask scheduler answers at {address} ({error})") from None
    with client:
        keys = {client.submit(work, job, pure=False): key for key, job in jobs.items()}
        for future in as_completed(keys, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield keys[future], result
