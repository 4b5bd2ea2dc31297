"""Timing, memory and tables."""

import functools
import time
import tracemalloc

from testbed import reference


def needs_reference(benchmark):
    """Where the reference cases are missing, it only says so."""

    @functools.wraps(benchmark)
    def checked():
        if reference.FOLDER is None:
            print(reference.MISSING)
        else:
            benchmark()

    return checked


def best_times(*tasks, repeats=7):
    """The least seconds that each task takes. They take turns, so that all meet the same load."""
    best = [float("inf")] * len(tasks)
    for _ in range(repeats):
        for k, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def calls(function, arguments):
    """A task that calls `function` with each tuple of `arguments`."""

    def task():
        for given in arguments:
            function(*given)

    return task


def peak_bytes(task):
    """The most memory that `task` holds at once, NumPy's arrays included."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def heading(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    texts = (f"{float(f'{x:.3g}'):,g}" if isinstance(x, float) else str(x) for x in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
