"""The search's order, limits, progress bar and response to Ctrl-C."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dpc
from dpc.parametric.search import Search
from testbed.plants import DOUBLE_INTEGRATOR, PLANTS
from tests.support.partitions import assert_proper_partition


def test_the_law_is_the_same_on_any_number_of_threads(tmp_path):
    controller = PLANTS["two_masses_two_forces"].mpc()
    for threads in (1, 2, 5):
        controller.explicit(threads=threads).save(tmp_path / f"{threads}")
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


@pytest.mark.parametrize("name", ["double_integrator", "triple_integrator"])
def test_a_plants_regions_do_not_overlap_and_have_no_redundant_rows(name):
    assert_proper_partition(PLANTS[name].mpc().explicit())


def test_a_region_that_the_search_loses_is_an_error_and_no_partial_law(monkeypatch):
    qp, examine = dpc.ParametricQP(1, -1, [1, -1], [0, 0], [1, 1]), Search._examine
    assert len(qp.explicit()) == 3

    def losing(search, masks):
        """The upper bound's active set gains the lower bound, and so has no region."""
        return examine(search, np.where(masks == 1, 3, masks))

    monkeypatch.setattr(Search, "_examine", losing)
    with pytest.raises(dpc.DPCError, match="leave a hole"):
        qp.explicit()


def test_max_regions_allows_exactly_that_many():
    controller = DOUBLE_INTEGRATOR.mpc()
    assert len(controller.explicit(max_regions=33)) == 33
    with pytest.raises(dpc.LimitError, match=r"max_regions=32: it found 33 regions.*horizon"):
        controller.explicit(max_regions=32)


def test_time_limit_says_how_far_the_search_got():
    with pytest.raises(dpc.LimitError, match=r"time_limit=0.05 s: it found \d+ regions.*Shrink"):
        PLANTS["three_masses_6"].mpc().explicit(time_limit=0.05)


@pytest.mark.parametrize("option", [{"max_regions": 0}, {"time_limit": -1}, {"threads": 1.5}])
def test_a_bad_limit_is_refused(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        DOUBLE_INTEGRATOR.mpc().explicit(**option)


def test_progress_is_shown_when_asked_for_and_not_in_a_pipe(capsys):
    controller = DOUBLE_INTEGRATOR.mpc()
    controller.explicit()
    assert capsys.readouterr().err == ""
    controller.explicit(progress=True)
    assert "Searching" in capsys.readouterr().err


def test_a_long_search_shows_progress_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with pytest.raises(dpc.LimitError):
        PLANTS["three_masses_6"].mpc(horizon=12).explicit(time_limit=1.3, max_regions=10**7)
    assert "Searching" in capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_search_that_would_take_hours():
    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from testbed.plants import PLANTS\n"
        "PLANTS['three_masses_6'].mpc(horizon=20).explicit(progress=True, max_regions=10**9)"
    )
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stderr=subprocess.PIPE) as search:
        try:
            search.stderr.read(200)  # the progress bar
            search.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in search.communicate(timeout=60)[1]
        finally:
            search.kill()
