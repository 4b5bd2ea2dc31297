"""The search for regions against that of the released commit, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.measure import heading, row
from testbed import reference
from testbed.plants import PLANTS

RELEASED = "c03e9c7"
ROOT = Path(__file__).parents[1]
#: Cases with more regions are left out; `large` has one of them.
LARGEST = 20_000

#: Answers each name with regions and seconds, or with zeros past the limit.
WORKER = f"""
import sys, time, dpc
from testbed import plants, reference
assert dpc.COMPILED and dpc.__file__.startswith(sys.argv[1])
for name in map(str.strip, sys.stdin):
    if name in plants.PLANTS:
        problem, domain = plants.PLANTS[name].mpc(), None
    else:
        problem, domain = reference.pop_problem(name)
    start = time.perf_counter()
    try:
        law = problem.explicit(domain, max_regions={LARGEST}, progress=False)
        print(len(law), time.perf_counter() - start, flush=True)
    except dpc.LimitError:
        print(0, 0, flush=True)
"""


def _built_release(folder):
    archive = subprocess.run(["git", "archive", RELEASED], cwd=ROOT, check=True, stdout=-1).stdout
    source, target = Path(folder, "source"), Path(folder, "built")
    source.mkdir()
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source]
    subprocess.run(pip, check=True, stderr=subprocess.DEVNULL)
    return target


def _worker(library):
    return subprocess.Popen(
        [sys.executable, "-P", "-c", WORKER, str(library)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(library), str(ROOT)])},
    )


def _ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    regions, seconds = worker.stdout.readline().split()
    return int(regions), float(seconds)


def against_release(repeats=15):
    """explicit() against the released commit; POP cases are listed from 2,000 regions"""
    with ExitStack() as stack:
        library = _built_release(stack.enter_context(tempfile.TemporaryDirectory()))
        workers = [stack.enter_context(_worker(path)) for path in (ROOT, library)]
        heading("Case", "Regions", "Released regions", "Now (ms)", "Released (ms)", "Ratio")
        for title, names in (("plants", PLANTS), ("POP", reference.cases("pop"))):
            totals = []
            for name in names:
                if not _ask(workers[0], name)[0]:
                    continue
                turns = [[_ask(worker, name) for worker in workers] for _ in range(repeats)]
                (regions, ours), (before, theirs) = map(min, zip(*turns, strict=True))
                totals.append((ours, theirs))
                if title == "plants" or regions >= 2000 or regions != before:
                    row(name, regions, before, 1e3 * ours, 1e3 * theirs, theirs / ours)
            if totals:
                ours, theirs = map(sum, zip(*totals, strict=True))
                row(
                    f"Total of {len(totals)}, {title}",
                    "",
                    "",
                    1e3 * ours,
                    1e3 * theirs,
                    theirs / ours,
                )
