"""The layers of the code, as docs/code-map.md gives them."""

import re
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "dpc"
LAYERS = ["controllers", "prediction", "data", "parametric", "law", "loop", "geometry"]
MODULES = {
    path.relative_to(SOURCE): path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py")
}


def depth(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_down():
    upward = [
        (path, name)
        for path, text in MODULES.items()
        for name in re.findall(r"(?:from|import) dpc\.(\w+)", text)
        if depth(name) < depth(path.parts[0]) and path != Path("__init__.py")
    ]
    assert upward == []


def test_one_module_calls_quadprog():
    callers = [path for path, text in MODULES.items() if "import quadprog" in text]
    assert callers == [Path("parametric/online.py")]
