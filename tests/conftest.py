import os
from collections import Counter

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

# pytest has a process on every core, and threads within each would only wait for one another.
# The workers inherit this before they load NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # the plants come from seeds, which do not shrink
    max_examples=int(os.environ.get("DPC_EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
#: The manual, the examples, and the tuning targets, whose cases are chosen by hand.
NEVER_SAMPLED = {"test_docs.py", "test_examples.py", "test_tune.py", "test_limits.py"}
#: Each of these files is one sweep, although its cases are separate tests.
SAMPLED_AS_ONE = {"test_rules.py"}
#: With --sample, one case in this many is run.
SAMPLE_STEP = 5


def pytest_addoption(parser):
    parser.addoption(
        "--slow",
        action="store_true",
        help="also run the long sweeps, the largest cases and installs",
    )
    parser.addoption(
        "--sample",
        action="store_true",
        help="of each long sweep over the library's cases, run only every fifth case",
    )


def pytest_collection_modifyitems(config, items):
    left_out, counts = set(), Counter()
    for item in items:
        is_sweep = item.get_closest_marker("thorough") and not item.get_closest_marker("slow")
        if not config.getoption("--slow") and (is_sweep or item.get_closest_marker("slow")):
            left_out.add(item)
        elif config.getoption("--sample") and is_sweep and item.path.name not in NEVER_SAMPLED:
            sweep = item.path, item.path.name in SAMPLED_AS_ONE or item.originalname
            if counts[sweep] % SAMPLE_STEP:
                left_out.add(item)
            counts[sweep] += 1
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [x for x in items if x not in left_out]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
