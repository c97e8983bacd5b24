"""Spreads independent jobs over processes."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from marketsim.system.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
WORTH_STARTING_SECONDS = 6  # of work left; a worker takes a second or two to load the engine
CHUNK_SECONDS = 0.5
DIED = (
    "a worker process died. In a script, put the call under `if __name__ == '__main__':`, "
    "or ask for one worker"
)
_work: list[Callable[[Any], Any]] = []  # in a worker


def spread(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> list[Result]:
    """Each job's result, in order. By default all cores are used, if there is enough to do."""
    check_workers(workers)
    results: list[Result] = []

    def keep(result: Result) -> None:
        results.append(result)
        if progress:
            progress(len(results) / len(jobs))

    # The first job compiles whatever is needed, once for all, and the second shows the pace.
    seconds = 0.0
    for job in jobs[:2]:
        began = time.perf_counter()
        keep(work(job))
        seconds = time.perf_counter() - began
    rest = jobs[2:]
    if workers is None:
        workers = cores() if seconds * len(rest) > WORTH_STARTING_SECONDS else 1
    if min(workers, len(rest)) < 2:
        for job in rest:
            keep(work(job))
        return results
    chunk = max(min(int(CHUNK_SECONDS / max(seconds, 1e-6)), len(rest) // workers), 1)
    pool = start_pool(min(workers, len(rest)), work)
    try:
        for result in pool.map(_do, rest, chunksize=chunk):
            keep(result)
    except BrokenProcessPool as error:
        raise ChildProcessError(DIED) from error
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def check_workers(workers: int | None) -> None:
    if workers is not None and not (isinstance(workers, int) and workers >= 1):
        raise InputError(f"workers: it should be at least 1, and whole (found {workers})")


def start_pool(workers: int, work: Callable[[Any], Any] | None = None) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _begin, (work,))


def cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _begin(work: Any) -> None:
    _work.append(work)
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
