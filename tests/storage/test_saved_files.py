"""A saved controller opens as the one that was saved, and a file in doubt is refused."""

import json
import pickle
import tempfile
import zipfile
from functools import cache
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import dpc
from dpc.storage import document
from testbed.nonlinear import PLANTS
from testbed.plants import COUPLED, record_of
from tests.controllers import test_pickles
from tests.pid.test_pid import oven_record
from tests.support.combinations import Case, features, main_path

FIXTURES = Path(__file__).parents[1] / "fixtures"
with zipfile.ZipFile(FIXTURES / "version_1_controllers.zip") as archive:
    STORED = {name: archive.read(name) for name in archive.namelist()}
EXPECTED = json.loads(STORED.pop("expected.json"))

# A random plant need not allow the peak that is asked for.
pytestmark = pytest.mark.filterwarnings("ignore:(max_sensitivity|input_noise)")


def reloaded(controller):
    with tempfile.TemporaryDirectory() as folder:
        controller.save(Path(folder, "saved.json"))
        return dpc.load(Path(folder, "saved.json"))


def assert_runs_alike(controller, **scenario):
    twin = reloaded(controller)
    assert type(twin) is type(controller) and repr(twin) == repr(controller)
    assert twin.layout == controller.layout
    runs = [dpc.simulate(x, steps=40, **scenario) for x in (twin, controller)]
    assert_allclose(runs[0].inputs, runs[1].inputs, atol=1e-9, rtol=0)


@cache
def tuned():
    return dpc.tune(oven_record(), (0, 100))


@pytest.fixture
def saved(tmp_path):
    tuned().save(tmp_path / "oven.json")
    return tmp_path / "oven.json"


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**31), features | main_path)
@example(1, {"max_sensitivity", "current_output", "noisy", "input_travel", "disturbances"})
def test_a_loaded_controller_gives_the_same_plan_with_any_options(seed, chosen):
    case = Case(seed, chosen, 1 if "max_sensitivity" in chosen else 2, 4)
    for controller in case.controllers():
        twin = reloaded(controller)
        assert repr(twin) == repr(controller)
        for size in (0.02, 0.2):
            xi, x, _, offsets = case.situation(size)
            arguments = {"reference": size * case.rng.normal(size=case.m)}
            arguments["output"] = case.output(x, offsets)
            try:
                expected = controller.solve(xi, **arguments).inputs
            except dpc.InfeasibleError:
                with pytest.raises(dpc.InfeasibleError):
                    twin.solve(xi, **arguments)
            else:
                assert_allclose(twin.solve(xi, **arguments).inputs, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"steady_target": True, "prices": [1, 2], "price_weight": 0.1, "y_bounds": (None, 5)},
        {"priorities": np.array([1, 2]), "input_target": [np.nan, 0.1], "Q": [1, 0]},
        {"u_bounds": dpc.Polyhedron([[1, 1], [-1, 0], [0, -1]], [1, 1, 1])},
        {"u_bounds": optimize.Bounds([-1, -np.inf], [1, 2]), "y_bounds": (-9, 9)},
        {
            "du_bounds": optimize.LinearConstraint([[1, -1]], -0.1, 0.1),
            "control_horizon": range(1, 3),
        },
        {"process_noise": 0.1, "measurement_noise": np.float32(0.25) * np.eye(2)},
        {"offset_free": np.True_, "max_sensitivity": 2, "gain_error": 0.1, "input_noise": 0.3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_way_to_write_an_option_is_saved(options):
    options = {"R_rate": 1, "u_bounds": (-1, 1)} | options
    controller = dpc.MPCController(8, 5, **options).fit(COUPLED)
    twin = reloaded(controller)
    runs = [dpc.simulate(x, reference=[1, -1], noise=0.01, steps=30) for x in (twin, controller)]
    assert_allclose(runs[0].inputs, runs[1].inputs, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "controller",
    [
        dpc.DeePCController(6, 3, R=1, lambda_g=1, lambda_proj=100, lambda_y=1e3, lambda_1=0.1),
        dpc.ReducedDPCController(6, 3, R=1, Phi=2, estimator="multi_step", order=3),
    ],
)
def test_the_options_of_one_kind_of_controller_are_saved(controller):
    assert repr(reloaded(controller)) == repr(controller)  # before it is fitted, too
    assert_runs_alike(controller.fit(record_of(COUPLED, 150, noise=0.01)), reference=[1, -1])


def test_a_tuned_controller_keeps_its_model_and_its_review():
    assert_runs_alike(tuned(), reference=125, noise=0.05)
    twin = reloaded(tuned())
    assert str(twin.review()) == str(tuned().review())
    assert str(twin.identification) == str(tuned().identification)
    assert twin.replace(R_rate=9).R_rate == 9


def test_a_schedule_is_saved():
    cone = PLANTS["cone"]
    controller = cone.scheduled(cone.log(0), past=6, horizon=12, control_horizon=[1, 3])
    assert_runs_alike(controller, reference=controller.points[1], noise=1e-3)


def test_a_pid_is_saved():
    pid = dpc.PID(-2, derivative_time=3, dt=0.5, u_bounds=(0, None), output_name='température "$1"')
    assert reloaded(pid) == pid


@pytest.mark.parametrize("name", test_pickles.CONTROLLERS)
def test_a_controller_from_an_old_pickle_can_be_saved(name):
    solution = test_pickles.called(reloaded(test_pickles.stored(name)).solve, name)
    assert_allclose(solution.inputs, test_pickles.EXPECTED[name]["inputs"], atol=1e-9)


@pytest.mark.parametrize("name", STORED)
def test_a_file_of_version_1_gives_what_it_gave(name, tmp_path):
    (tmp_path / name).write_bytes(STORED[name])
    controller, expected = dpc.load(tmp_path / name), EXPECTED[name]
    if isinstance(controller, dpc.PID):
        assert controller.settings() == expected["settings"]
    else:
        assert_allclose(
            controller.solve(**expected["arguments"]).inputs, expected["inputs"], atol=1e-8
        )
        assert controller.review().sensitivity == pytest.approx(expected["sensitivity"], rel=1e-4)


def test_load_opens_law_files_too():
    assert isinstance(dpc.load(FIXTURES / "version_1.law"), dpc.PiecewiseAffineLaw)
    assert isinstance(dpc.load(FIXTURES / "scheduled_version_1.law"), dpc.ScheduledLaw)


def test_the_file_is_strict_json_that_begins_with_what_a_person_looks_for(saved):
    text = saved.read_text(encoding="utf-8")
    assert json.loads(text, parse_constant=pytest.fail)["signals"]["inputs"] == ["heater"]
    start = "\n".join(text.splitlines()[:30])
    assert "heater on temperature: gain 1.5" in start and '"horizon":' in start


def test_other_spacing_and_line_ends_do_no_harm(saved):
    text = json.dumps(json.loads(saved.read_bytes()), indent=3, sort_keys=True)
    saved.write_text(text.replace("\n", "\r\n"), encoding="utf-8-sig")
    assert repr(dpc.load(saved)) == repr(tuned())


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: b"", "truncated"),
        (lambda text: b"[" * 100_000, "not JSON"),
        (lambda text: b'{"a": 1}', "not a saved controller"),
        (lambda text: text.replace(b"[0, 100]", b"[0, 900]"), "checksum"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), "newer"),
        (lambda text: pickle.dumps(tuned()), "pickle"),
    ],
)
def test_a_file_in_doubt_is_refused_with_the_reason(saved, damage, reason):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(dpc.DataError, match=f"oven.json cannot be loaded: .*{reason}"):
        dpc.load(saved)


@pytest.mark.parametrize("change", [{"kind": "Popen"}, {"learnt": {"$tuple": [1]}}, {"options": 3}])
def test_a_file_with_a_right_checksum_and_wrong_parts_is_refused(saved, change):
    contents = json.loads(saved.read_bytes()) | change
    del contents["checksum"]
    saved.write_text(json.dumps(contents | {"checksum": document._checksum(contents)}))
    with pytest.raises(dpc.DataError, match="do not fit together"):
        dpc.load(saved)


def test_an_oversized_file_is_refused_unread(saved):
    with saved.open("ab") as file:
        file.truncate(2**33)
    with pytest.raises(dpc.DataError, match="too large"):
        dpc.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: open("/", "w"))  # noqa: SIM115
    with pytest.raises(OSError):
        dpc.MPCController(3, 1, R=1).fit(control.tf(1, [1, 0], 1)).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
