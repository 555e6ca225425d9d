"""The source keeps its shape: open records, no cycles, real types, checked shapes, and equations that can be found."""

import ast
import graphlib
import re

import numpy as np
import pytest
from support import TESTS, run_script

from jbgp._data.cells import build_cells
from jbgp._memory.memory import Memory
from jbgp._response.binary import Binary
from jbgp._response.observed import Responses
from jbgp._solvers.design import sum_like

ROOT = TESTS.parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in sorted((ROOT / "jbgp").rglob("*.py"))
}


def nodes(*kinds):
    return [(module, node) for module, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, kinds)]


def test_no_files_import_each_other_even_for_types_or_inside_functions():
    graph = graphlib.TopologicalSorter()
    for module, node in nodes(ast.Import, ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for name in (prefix + alias.name for alias in node.names):
            graph.add(module, name if name in TREES else name.rpartition(".")[0])
    assert set(TREES) - set(graph.static_order()) == {name for name in TREES if len(TREES[name].body) == 1}


def test_nothing_outside_a_response_asks_which_kind_it_is():
    """Only the list of options may name a response or a domain, and only readers of 0s and 1s may assume one."""
    kinds = {"Binary", "Poisson", "NegativeBinomial", "RoundedNormal", "Real", "Levelled", "Bits", "Counts", "Reals"}
    naming = {module for module, node in nodes(ast.Name) if node.id in kinds and "._response." not in module}
    assert {module.removeprefix("jbgp.") for module in naming} == {
        "_record.options",
        "_data.responses",  # Its default is for `scores`.
        "_prediction.prediction",  # `logit_normal`
        "_prediction.summed_curve",  # draws a band on the scale of the log odds
    }


def test_a_wrong_shape_fails_here():
    sum_like(np.ones((3, 4, 2, 1)), np.ones((3, 4, 2, 6)))
    with pytest.raises(TypeError, match="sum_like"):
        sum_like(np.ones((3, 4, 2, 1)), np.ones((3, 5, 2, 6)))
    with pytest.raises(TypeError, match="Responses"):
        build_cells(Responses(np.ones((3, 4, 2)), np.ones((3, 4, 1))), Memory(Binary(), 1))


def test_users_pay_for_no_check():
    script = """
        import numpy as np
        from jbgp._solvers.design import sum_like
        print(sum_like(np.ones((3, 4, 2, 1)), np.ones((3, 5, 2, 6))).shape, hasattr(sum_like, "__wrapped__"))
    """
    assert run_script(script).strip() == "(3, 4, 2, 1) False"


def test_each_equation_names_the_function_that_cites_it():
    page = (ROOT / "docs" / "algorithm.md").read_text(encoding="utf-8")
    listed = re.findall(r"(?m)^\| (\d+) \|.*\[`(?:\w+\.)?(\w+)`\]\(\.\./([\w/]+)\.py\) \|$", page)
    cited = [
        (found[1], node.name, module.replace(".", "/"))
        for module, node in nodes(ast.FunctionDef, ast.ClassDef)
        if (found := re.match(r"Equation (\d+):", ast.get_docstring(node) or ""))
    ]
    assert listed == sorted(cited, key=lambda entry: int(entry[0]))
    assert re.findall(r"(?m)^ +\((\d+)\) ", page) == [number for number, _, _ in listed] != []
