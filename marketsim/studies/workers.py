"""Spreads independent jobs over processes."""

import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from marketsim.system.errors import InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
WORTH_STARTING_SECONDS = 6  # of work left; a worker takes a second or two to load the engine
CHUNK_SECONDS = 0.5
_work: list[Callable[[Any], Any]] = []  # in a worker


def spread(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
) -> list[Result]:
    """Each job's result, in order. By default all cores are used, if there is enough to do."""
    if workers is not None and not (isinstance(workers, int) and workers >= 1):
        raise InputError(f"workers: it should be at least 1, and whole (found {workers})")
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
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(workers, len(rest)), context, _receive, (work,))
    try:
        for result in pool.map(_do, rest, chunksize=chunk):
            keep(result)
    except BrokenProcessPool as error:
        raise ChildProcessError(
            "a worker process died. In a script, put the call under "
            "`if __name__ == '__main__':`, or ask for one worker"
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def _receive(work: Callable[[Any], Any]) -> None:
    _work.append(work)


def _do(job: Any) -> Any:
    return _work[0](job)
