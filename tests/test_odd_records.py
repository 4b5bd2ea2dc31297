"""Whatever the record and the options, a call gives a result or one of the library's errors."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpc
from dpc.errors import OptionError
from testbed.plants import KINDS
from tests.support.odd_records import odd_options, odd_record

pytestmark = pytest.mark.filterwarnings("ignore::dpc.DataWarning")


def own_errors():
    return contextlib.suppress(dpc.DPCError, OptionError)


def assert_usable(controller, records, bounds):
    with own_errors():
        review = controller.review()
        assert "nan" not in str(review) and 0 <= review.confidence <= 1
    with own_errors():
        run = dpc.simulate(controller, reference=records[0].outputs.mean(), steps=30)
        inputs = run.inputs[:, np.equal(run.statuses, "optimal")]  # a held one returns gradually
        room = 1e-9 * np.abs(bounds).max()
        assert np.all((bounds[0] - room <= inputs) & (inputs <= bounds[1] + room))


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31))
def test_report_identify_fit_tune_review_and_simulate_raise_only_their_own_errors(seed):
    rng = np.random.default_rng(seed)
    records, bounds = odd_record(rng)
    options = odd_options(rng, records)
    with own_errors():
        assert "nan" not in str(dpc.report(records, options.get("horizon", 10)))
    source = records
    with own_errors():
        source = dpc.identify(records)
        assert "nan" not in str(source)
    with own_errors():
        usual = {"horizon": 5, "past": 3, "R_rate": 1, "offset_free": rng.random() < 0.5}
        controller = KINDS[rng.integers(3)](**usual | options, u_bounds=bounds)
        assert_usable(controller.fit(records), records, bounds)
    with own_errors():
        assert_usable(dpc.tune(source, bounds, progress=False, **options), records, bounds)
