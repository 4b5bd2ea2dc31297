import os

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


def pytest_addoption(parser):
    parser.addoption(
        "--slow",
        action="store_true",
        help="also run the long sweeps, the largest cases and installs",
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        long = {
            x for x in items if x.get_closest_marker("slow") or x.get_closest_marker("thorough")
        }
        config.hook.pytest_deselected(items=list(long))
        items[:] = [x for x in items if x not in long]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
