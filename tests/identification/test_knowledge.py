"""What the user knows goes into the model, and the model comes out as numbers."""

import pickle
import re
from functools import cache

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpc
from tests.support.steps import bumps, effect_of, logged, oven, step

PAIR = "u[0]", "y[0]"
STEP = step(20, 130)
#: At 5 s a sample: a gain of 1.5, lags of 100 and 30 s, and a dead time of 15 s.
LOG = logged(STEP, oven(STEP, 1.5, (20, 6), 3), 0.05, dt=5)


@cache
def sump():
    """Two valves on a level, and one of them on a temperature too."""
    u = np.kron(np.eye(2), [0, 5, -5, 0]).repeat(50, axis=1)
    level = np.cumsum(oven(u[0], 0.02, (4,), 1) - oven(u[1], 0.03, (2,), 2))
    y = [level, oven(u[0], 0.8, (12,), 3)]
    return logged(u, y, 0.05, 10, ["feed", "drain"], ["level", "temperature"])


def test_effects_give_the_plant_in_seconds():
    effect = effect_of(dpc.identify(LOG))
    assert abs(effect.gain - 1.5) < 3 * effect.gain_error < 0.03
    assert_allclose([effect.dead_time, *effect.lags], [15, 100, 30], rtol=0.15)
    assert (effect.integrates, effect.lead, effect.resonance) == (False, 0, None)


def test_an_output_integrates_as_a_whole_and_an_unseen_effect_is_bounded():
    plant = dpc.identify(sump())
    slopes = [plant.effects[name, "level"] for name in ("feed", "drain")]
    assert all(effect.integrates for effect in slopes)
    assert_allclose([effect.gain for effect in slopes], [0.002, -0.003], rtol=0.03)
    unseen = plant.effects["drain", "temperature"]
    assert unseen.gain == 0 < unseen.gain_error < 0.02 and unseen.dead_time == np.inf
    steps = [
        control.step_response(x, np.arange(100) * 10).outputs[1, 1, -1] for x in plant.draws(20)
    ]
    assert 0 < np.std(steps) < 0.02
    level = sump().outputs[0]
    assert level.min() < plant.rest[1][0] < level.max() and plant.fits.min() > 95


def test_integrating_and_no_effect_hold_in_the_model_and_in_every_draw():
    plant = dpc.identify(sump(), integrating=["level"], known={("drain", "temperature"): 0})
    assert plant.effects["drain", "temperature"].gain_error == 0 and not plant.findings
    for drawn in plant.draws(20):
        ramps = control.step_response(drawn, np.arange(400) * 10).outputs
        assert not ramps[1, 1].any() and ramps[0, 0, -1] == pytest.approx(8, rel=0.1)


@pytest.mark.parametrize(
    "figures",
    [
        {"gain": 1.5},
        {"dead_time": 15},
        {"lags": [30, 100]},
        {"sign": 1},
        {"gain": 1.5, "dead_time": 15, "lags": (100, 30)},
    ],
)
def test_known_figures_are_kept_and_the_rest_is_fitted(figures):
    effect = effect_of(dpc.identify(LOG, known={PAIR: figures}))
    values = {"gain": effect.gain, "dead_time": effect.dead_time, "lags": sorted(effect.lags)}
    truth = {"gain": 1.5, "dead_time": 15, "lags": [30, 100]}
    for name, value in values.items():
        assert_allclose(value, truth[name], rtol=1e-6 if name in figures else 0.15)


def test_a_known_gain_settles_a_step_that_was_cut_short():
    short = logged(step(30, 40), oven(step(30, 40), 2, (100, 5), 2), 0.05)
    assert effect_of(dpc.identify(short)).gain_error > 0.1 or dpc.identify(short).findings
    effect = effect_of(dpc.identify(short, integrating=[], known={PAIR: {"gain": 2}}))
    assert effect.lags[0] == pytest.approx(100, rel=0.1)


def test_a_known_zero_parts_two_inputs_that_moved_together():
    log = logged([STEP, 2 * STEP], oven(STEP, 1.5, (20,), 3), 0.1)
    plant = dpc.identify(log, known={("u[0]", "y[0]"): 0})
    assert_allclose(plant.gains, [[0, 0.75]], rtol=0.02)


@pytest.mark.parametrize(
    ("arguments", "both_values", "expected"),
    [
        ({"known": {PAIR: {"gain": 3}}}, r"gain of 3\b.*gain of 1\.5", {"gain": 3}),
        ({"known": {PAIR: {"sign": -1}}}, r"sign of -1.*gain of 1\.5", {"gain": -1.5}),
        ({"known": {PAIR: {"dead_time": 90}}}, r"time of 90.*time of 1\d", {"dead_time": 90}),
        ({"known": {PAIR: {"lags": 10}}}, r"lags 10\b.*lags (9\d|10\d)", {"lags": [10]}),
        ({"integrating": ["y[0]"]}, "it integrates.*it settles", {"integrates": True}),
    ],
)
def test_knowledge_that_the_record_denies_is_used_with_a_warning(arguments, both_values, expected):
    with pytest.warns(dpc.DataWarning, match=both_values):
        effect = effect_of(dpc.identify(LOG, **arguments))
    for name, value in expected.items():
        assert_allclose(getattr(effect, name), value, rtol=0.01)


def test_an_effect_that_is_denied_is_not_passed_off_as_a_load():
    with pytest.warns(dpc.DataWarning) as told:
        plant = dpc.identify(sump(), known={("feed", "temperature"): 0})
    assert plant.gains[1, 0] == 0
    assert re.search("no effect.*gain of 0.(8|79)", " ".join(str(x.message) for x in told))


def test_tune_takes_knowledge_and_pickles_keep_it():
    controller = dpc.tune(LOG, (0, 100), known={PAIR: {"dead_time": 15}}, integrating=[], past=12)
    plant = pickle.loads(pickle.dumps(controller)).identification
    assert plant.effects == controller.identification.effects
    assert effect_of(plant).dead_time == pytest.approx(15)
    assert_allclose(plant.fits, controller.identification.fits)
    later = effect_of(dpc.identify(plant, known={}, integrating=[]))
    assert later.dead_time == pytest.approx(15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"integrating": ["level"]}, r"Choose among \['y\[0\]'\]"),
        ({"known": {("valve", "y[0]"): 0}}, r"Choose among \['u\[0\]'\]"),
        ({"known": {"u[0]": 0}}, r"\(input, output\)"),
        ({"known": {PAIR: 1.5}}, "0 for no effect"),
        ({"known": {PAIR: {"lag": 3}}}, "the keys are .*'lags'"),
        ({"known": {PAIR: {"sign": 2}}}, "1 or -1"),
        ({"known": {PAIR: {"gain": np.nan}}}, "finite number"),
        ({"known": {PAIR: {"gain": 1, "sign": -1}}}, "give only one"),
        ({"known": {PAIR: {"dead_time": -1}}}, "negative"),
        ({"known": {PAIR: {"lags": [1, 2, 3, 4]}}}, "at most 3"),
        ({"known": {PAIR: 0}, "structure": "arx"}, "known is for the process structure"),
    ],
)
def test_knowledge_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dpc.identify(LOG, **arguments)


def test_knowledge_is_never_accepted_and_ignored():
    with pytest.raises(ValueError, match="integrating needs a model of lags"):
        dpc.tune(LOG, (0, 100), integrating=[], order=2)
    with pytest.raises(dpc.DataError, match="known helps to fit a record"):
        dpc.tune(control.tf(1, [1, -0.5], 1), (0, 100), known={PAIR: 0})
    with pytest.raises(dpc.DataError, match="keeps to integrating"):
        dpc.DeePCController(5, 3, R=1, lambda_g=1).fit(dpc.identify(LOG, integrating=[]))


@pytest.mark.parametrize("known", [{"lags": [20]}, {"lags": [25]}, {"dead_time": 7}])
def test_figures_from_a_rule_of_thumb_leave_the_gain_and_the_fit_intact(known):
    log = logged(bumps(50), oven(bumps(50)), 0.05)
    identification = dpc.identify(log, known={("u[0]", "y[0]"): known})
    assert effect_of(identification).gain == pytest.approx(1, rel=0.03)
    assert identification.fits[0] > 88


def test_the_known_effect_of_a_disturbance_that_never_moved_is_used_without_a_word():
    u = np.array([bumps(50), np.zeros(250)])
    known = {("u[1]", "y[0]"): {"gain": 2, "lags": [10], "dead_time": 1}}
    identification = dpc.identify(logged(u, oven(u[0]), 0.05), disturbances=[1], known=known)
    assert identification.gains[0, 1] == pytest.approx(2) and not identification.findings


def test_a_known_dead_time_beyond_the_record_is_named():
    with pytest.raises(dpc.DataError, match="known has a dead time of 400"):
        dpc.identify(logged(bumps(50), oven(bumps(50)), 0.05), known={(0, 0): {"dead_time": 400}})
