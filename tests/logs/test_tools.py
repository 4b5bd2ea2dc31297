"""Logs in the layouts of real tools, from the reference folder, and their variants."""

import json
import warnings

import pytest
from numpy.testing import assert_allclose

import dpc
from testbed import reference
from tests.support.marks import needs_reference

FOLDER = reference.FOLDER and reference.FOLDER / "logs"
CASES = {x["file"]: x for x in json.loads((FOLDER / "expected.json").read_text())} if FOLDER else {}
TEXTS = [name for name in CASES if not name.endswith((".xlsx", ".mat"))]
CHANGES = {
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-8-sig": lambda text: text.encode("utf-8-sig"),
    "LF": lambda text: text.replace("\r\n", "\n").encode(),
    "CR": lambda text: text.replace("\r\n", "\n").replace("\n", "\r").encode(),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
    "semicolons": lambda text: (
        text if ";" in text else text.replace(",", ";").replace("\t", ";")
    ).encode(),
    "tabs": lambda text: text.replace(";" if ";" in text else ",", "\t").encode(),
}
pytestmark = needs_reference


def assert_expected(path, case):
    with warnings.catch_warnings(record=True, action="always") as caught:
        records = dpc.read_log(path, **case["arguments"])
    for record, stretch in zip(records, case["stretches"], strict=True):
        assert_allclose(record.inputs, stretch["u"], rtol=1e-12)
        assert_allclose(record.outputs, stretch["y"], rtol=1e-12)
        assert record.dt == (case["dt"] and pytest.approx(case["dt"], rel=0.01))
    assert len(caught) == (len(records) > 1 or "cut" in case["file"]), [*map(str, caught)]


@pytest.mark.parametrize("name", CASES)
def test_a_tools_log_gives_its_values(name):
    assert_expected(FOLDER / name, CASES[name])


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", TEXTS)
def test_so_does_its_variant(tmp_path, name, change):
    (tmp_path / name).write_bytes(CHANGES[change]((FOLDER / name).read_bytes().decode()))
    assert_expected(tmp_path / name, CASES[name])
