"""Does independent jobs here, in local processes or on a Dask cluster.

`finish` is the mechanism, and outlives a worker's death. `spread` uses it for many short jobs.
"""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from marketsim.system import user_code
from marketsim.system.errors import InputError

Key = TypeVar("Key")
Job = TypeVar("Job")
Result = TypeVar("Result")
# Each job's key, and its result or the exception that ended it.
Finished = Generator[tuple[Key, Result | BaseException], None, None]
Workers = list[ProcessPoolExecutor]  # local ones, which are idle

WORTH_STARTING_SECONDS = 6  # of work left; a worker takes a second or two to load the engine
CHUNK_SECONDS = 0.5
TRIES = 2
CONNECT_SECONDS = 15
LOOK_SECONDS = 5  # between looks at whether a quiet cluster has any workers
MOST_ON_WINDOWS = 61  # Python's own limit for a pool there
DIED = (
    "a worker process died. In a script, put the call under `if __name__ == '__main__':`, "
    "or ask for one worker"
)
_work: list[Callable[[Any], Any]] = []  # in a worker


def finish(
    work: Callable[[Job], Result],
    jobs: Mapping[Key, Job],
    workers: int | None = None,
    scheduler: str | None = None,
    standing: Workers | None = None,
) -> Finished[Key, Result]:
    """Each job's key and result, in the order that they finish.

    They go to the Dask cluster at the address `scheduler`, or to local `workers`, by default one a
    core. A job that fails there gives its exception as its result. With one worker they are done
    in this process, and an exception is raised. Close the generator to stop the workers, but for
    those that are left `standing`.
    """
    if scheduler and jobs:
        return _on_cluster(work, jobs, scheduler)
    count = pool_size(workers, len(jobs))
    if count > 1:
        return _in_processes(work, jobs, count, standing)
    return ((key, work(job)) for key, job in jobs.items())


@contextmanager
def standing_by() -> Iterator[Workers]:
    """For calls of `finish` with the same `work`, so that its workers keep what they have read."""
    standing: Workers = []
    try:
        yield standing
    finally:
        for worker in standing:
            worker.shutdown(cancel_futures=True)


def spread(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> list[Result]:
    """Each job's result, in order. By default all cores are used, if there is enough to do.

    The exception of the earliest job that fails is raised.
    """
    check_workers(workers)
    results: list[Result] = []
    with closing(_in_order(work, jobs, workers)) as done:
        for result in done:
            results.append(result)
            if progress:
                progress(len(results) / len(jobs))
    return results


def check_workers(workers: int | None) -> None:
    """Refuse a number of workers that makes no sense."""
    if workers is not None and not (isinstance(workers, int) and workers >= 1):
        raise InputError(f"workers: it should be at least 1, and whole (found {workers})")


def pool_size(workers: int | None, jobs: int) -> int:
    """How many processes to start: those asked for, or one a core, but none to stand idle."""
    count = min(workers or cores(), jobs)
    if sys.platform == "win32":
        count = min(count, MOST_ON_WINDOWS)
    return count


def cores() -> int:
    """How many this process may use."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _in_order(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int | None
) -> Generator[Result, None, None]:
    # The first job compiles whatever is needed, once for all, and the second shows the pace.
    seconds = 0.0
    for job in jobs[:2]:
        began = time.perf_counter()
        result = work(job)
        seconds = time.perf_counter() - began
        yield result
    rest = jobs[2:]
    if workers is None and seconds * len(rest) <= WORTH_STARTING_SECONDS:
        workers = 1
    count = pool_size(workers, len(rest))
    if count < 2:
        yield from map(work, rest)
        return
    size = max(min(int(CHUNK_SECONDS / max(seconds, 1e-6)), len(rest) // count), 1)
    chunks = dict(enumerate(rest[first : first + size] for first in range(0, len(rest), size)))
    with closing(finish(partial(_each, work), chunks, count)) as finished:
        for results in _by_number(finished):
            if isinstance(results, BaseException):
                raise results
            yield from results


def _each(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    return [work(job) for job in jobs]


def _by_number(numbered: Iterator[tuple[int, Result]]) -> Iterator[Result]:
    """Results 0, 1, 2 and so on, each as soon as it and all before it have come."""
    early: dict[int, Result] = {}
    due = 0
    for number, result in numbered:
        early[number] = result
        while due in early:
            yield early.pop(due)
            due += 1


def _in_processes(
    work: Callable[[Job], Result], jobs: Mapping[Key, Job], workers: int, standing: Workers | None
) -> Finished[Key, Result]:
    """Each worker is a pool of its own, so that its death takes no other job with it."""
    waiting = deque(jobs)
    deaths: Counter[Key] = Counter()
    idle: Workers = [] if standing is None else standing
    running: dict[Future[Result], tuple[Key, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                worker = idle.pop() if idle else _start(work)
                try:
                    future = worker.submit(_do, jobs[waiting[0]])
                except BrokenProcessPool:  # it died while it was idle
                    worker.shutdown()
                    continue
                running[future] = waiting.popleft(), worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, worker = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    idle.append(worker)
                    yield key, future.exception() or future.result()
                    continue
                worker.shutdown()
                deaths[key] += 1
                if deaths[key] < TRIES:
                    waiting.appendleft(key)
                else:
                    yield key, ChildProcessError(DIED)
    finally:
        busy = [worker for _, worker in running.values()]
        for worker in busy:
            for process in worker._processes.values():  # or Ctrl-C would wait for their jobs to end
                process.terminate()
        for worker in idle + busy if standing is None else busy:
            worker.shutdown(cancel_futures=True)


def _on_cluster(
    work: Callable[[Job], Result], jobs: Mapping[Key, Job], address: str
) -> Finished[Key, Result]:
    """Dask itself gives a dead worker's jobs to another."""
    try:
        from distributed import Client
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
        done: SimpleQueue[Any] = SimpleQueue()
        for future in keys:
            future.add_done_callback(done.put)
        waiting = _say_if_waiting(client, address, said=False)
        while keys:
            try:
                future = done.get(timeout=LOOK_SECONDS)
            except Empty:
                waiting = _say_if_waiting(client, address, waiting)
                continue
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield keys.pop(future), result


def _say_if_waiting(client: Any, address: str, said: bool) -> bool:
    """Whether the cluster has no workers. That is said once, each time that it comes about."""
    empty = not client.nthreads()
    if empty and not said:
        logging.getLogger("marketsim").warning(
            "Waiting for workers: the cluster at %s has none. Start one with: dask worker %s",
            address,
            address,
        )
    return empty


def _start(work: Callable[[Any], Any]) -> ProcessPoolExecutor:
    """One worker. `work` may hold a whole market, so it is sent once, and not with each job."""
    brief = user_code.snapshot(), pickle.dumps(work)
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin, brief)


def _begin(code: Mapping[str, user_code.Source], work: bytes) -> None:
    user_code.restore(code)  # first, as the work may hold the user's agents
    _work.append(pickle.loads(work))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to deal with
    threadpool_limits(1)  # idle BLAS threads would spin against the other workers
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """Otherwise the workers of a parent that is killed would wait for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _do(job: Any) -> Any:
    return _work[0](job)
