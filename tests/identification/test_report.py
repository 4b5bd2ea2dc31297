"""The report on a record."""

import numpy as np
import pytest

import dpc
from testbed.plants import COUPLED, record_of, simulate


def test_an_exact_record_gives_the_plants_order_and_lag():
    report = dpc.report(record_of(COUPLED, 200))
    assert (report.exact, report.order, report.past, report.affine) == (True, 3, 2, False)
    assert report.excitation_order == report.excitation_needed == 2 + 10 + 3
    assert "exact" in str(report) and "order=3, past=2" in str(report)


def test_a_noisy_record_around_an_operating_point_is_recognised():
    record = record_of(COUPLED, 2000, noise=0.01)
    report = dpc.report((record.inputs + 5, record.outputs - 80))
    assert (report.exact, report.order, report.affine) == (False, 3, True)
    assert 0.01 < report.unexplained < 0.02
    assert report.singular_values[2] > 5 * report.singular_values[3]


def test_a_poor_input_is_reported():
    u = np.sin(np.outer([1, 2], np.arange(300)))
    report = dpc.report((u, simulate(COUPLED, u)[0]))
    assert report.excitation_order == 2 and "TOO POOR" in str(report)


def test_a_record_too_short_to_judge_is_refused():
    with pytest.raises(dpc.DataError, match="too short"):
        dpc.report(record_of(COUPLED, 4))
