import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpc
from dpc.logs import body
from dpc.logs.scanner import Scanner


def scanned(cells):
    numbers, plain = np.empty((1, len(cells))), np.zeros(len(cells), np.uint8)
    Scanner(",", ".", np.zeros(1, np.intp), 0).scan(cells, 0, numbers, [], plain)
    return numbers[0], plain.astype(bool)


@pytest.mark.parametrize("spelling", ["%r", "%.18e", "%.3f", "%.17g", "%.25f", "%+.6E"])
def test_numbers_have_the_bits_that_float_gives(spelling):
    rng, count = np.random.default_rng(0), 100_000 if dpc.COMPILED else 1000
    values = rng.normal(size=count) * 10.0 ** rng.integers(-70, 70, count)
    values[::2] = rng.normal(50, 30, count // 2)
    cells = [spelling % x for x in values.tolist()]
    numbers, plain = scanned(cells)
    assert plain.all()
    assert numbers.tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_ties_go_to_the_even_neighbour():
    ties = [2**bits + k * 2 ** (bits - 53) for bits in range(53, 63) for k in (1, 3, 5, 7)]
    cells = [
        f"{x + step}{tail}" for x in ties for step in (-1, 0, 1) for tail in ("", ".0", "0e-1")
    ]
    cells += ["1e23", "8.5e-324", "1e400", "-0.0", "0.000000000000000000000000000001"]
    assert scanned(cells)[0].tobytes() == np.array([float(cell) for cell in cells]).tobytes()


@pytest.mark.parametrize(
    "cell",
    ["", "-", ".", "1.2.3", "1-2", "1e", "1e+", "1 2", "1,2", "0x10", "1\0", '"1', "1°", "nan"],
)
def test_what_is_no_plain_number_is_left_to_the_careful_reader(cell):
    assert not scanned([cell])[1].any()


@pytest.mark.thorough
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.lists(
        st.tuples(
            st.integers(201, 259), st.integers(0, 25), st.text('019.,;-e "\t#:xé\0\x0c', max_size=3)
        ),
        max_size=3,
    ),
)
def test_the_scanner_and_the_careful_reader_agree(tmp_path_factory, separator, edits):
    lines = [separator.join(["t", "mode", "u", "y"])]
    lines += [separator.join([f"{k}", "auto", f"{k % 7}.25", f"-{k}.5"]) for k in range(260)]
    for line, at, text in edits:
        lines[line] = lines[line][:at] + text + lines[line][at + 1 :]
    path = tmp_path_factory.getbasetemp() / "edited.txt"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def outcome(compiled):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
            patch.setattr(body, "COMPILED", compiled)
            try:
                records = dpc.read_log(path, "u", "y", decimal=".")
            except dpc.DataError as error:
                return str(error)
            return [(x.inputs.tolist(), x.outputs.tolist()) for x in records]

    assert outcome(True) == outcome(False)
