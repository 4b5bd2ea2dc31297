"""The habits that keep the source readable for a newcomer."""

import ast
import re
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "dpc"
TEXTS = {
    path.relative_to(SOURCE).as_posix(): path.read_text(encoding="utf-8")
    for path in SOURCE.rglob("*.py")
}
TREES = {path: ast.parse(text) for path, text in TEXTS.items()}
UPPER_HALF = ("identification", "design", "tuning", "scheduling", "controllers", "analysis", "data")
KINDS_OF_MODEL = {"ExactModel", "ShortRecordModel", "ArxModel", "LocalModel", "ProcessModel"}
#: Code that asks one of these questions behaves differently for different kinds of model.
QUESTIONS_OF_KIND = {"structure", "is_noisy", "is_local", "is_exact", "arx_fit"}
#: These only word such a question, and their callers count in their place.
WORDINGS = {"noisy_model", "has_lags", "uses_fitted_lags"}


def nodes(*kinds):
    return [
        (path, node)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, kinds)
    ]


def test_no_name_is_found_or_own_and_no_sentence_says_so_many():
    names = [(path, node.id) for path, node in nodes(ast.Name)]
    names += [(path, node.arg) for path, node in nodes(ast.arg)]
    names += [(path, node.attr) for path, node in nodes(ast.Attribute)]
    assert [(path, name) for path, name in names if name.strip("_") in ("found", "own")] == []
    assert [path for path, text in TEXTS.items() if re.search(r"(?i)\bso[\s#:]+many", text)] == []


def test_each_constant_has_a_line_of_its_own():
    shared = [
        (path, node.lineno)
        for path, tree in TREES.items()
        for node in tree.body
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple)
    ]
    assert shared == []


def test_every_function_and_method_of_the_upper_half_has_a_docstring():
    bare = [
        (path, node.name)
        for path, parent in nodes(ast.Module, ast.ClassDef)
        for node in parent.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and path.startswith(UPPER_HALF)
        if not ast.get_docstring(node) and not node.name.startswith("__")
    ]
    assert bare == []


def test_few_places_outside_identification_ask_which_kind_of_model_they_have():
    def is_outside(path):
        return not path.startswith(("identification/", "old_names.py"))

    classes = [path for path, node in nodes(ast.Name) if node.id in KINDS_OF_MODEL]
    assert list(filter(is_outside, classes)) == []
    places = {
        (path, node.lineno)
        for path, function in nodes(ast.FunctionDef)
        if is_outside(path) and function.name not in WORDINGS
        for node in ast.walk(function)
        if (isinstance(node, ast.Attribute) and node.attr in QUESTIONS_OF_KIND | WORDINGS)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", "") in WORDINGS)
    }
    assert 0 < len(places) < 15, places
