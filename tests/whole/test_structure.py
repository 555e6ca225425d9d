"""The source keeps its shape: open records, no cycles, real types, checked shapes, and equations that can be found."""

import ast
import graphlib
import inspect
import re
import typing

import numpy as np
import pytest
from support import TESTS, run_script

import jbgp
import jbgp.plots
import jbgp.sklearn
from jbgp._data.cells import build_cells
from jbgp._memory.lags import Lags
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


def test_only_its_own_file_and_the_public_face_name_an_effect():
    documentation = {id(node.value) for _, node in nodes(ast.Expr)}
    naming = {
        module
        for module, node in nodes(ast.Constant, ast.Name, ast.Attribute, ast.keyword)
        if id(node) not in documentation and re.search("persistent", ast.unparse(node), re.IGNORECASE)
    }
    assert {module.removeprefix("jbgp.") for module in naming} == {
        "_effects.persistent",
        "_effects.surface",  # is a wider Z₀, and keeps its parameters' names
        "_effects.evolving",  # replaces it
        "_effects.history",  # likewise
        "_reporting.call",  # writes the call of a model whose surface was removed
        "_record.options",  # lists it
        "_fitting.fit",  # its argument
        "_fitting.model",  # its properties
        "_reporting.notes",  # recommends it
        "_analysis.calibration.field_surface",  # uses it as a user would
    }


def modules_with(pattern, *kinds):
    """The modules that have a node of these kinds whose code matches."""
    return {module.removeprefix("jbgp.") for module, node in nodes(*kinds) if re.search(pattern, ast.unparse(node))}


def test_only_the_binary_response_knows_its_link():
    assert modules_with(r"\b(sigmoid|expit|logit|tanh|logaddexp|softplus|bernoulli)$", ast.Name, ast.Attribute) == {
        "_response.binary",
        "_effects.lag_modes",  # takes the tanh of a rate of decay
        "_analysis.calibration.bayes",  # starts a parameter on the scale that NumPyro gives an interval
        "simulators._studies",  # makes data
    }


def test_only_a_memory_counts_or_codes_states():
    assert not modules_with(r"(\*\*|<<|>>) \(?[\w.]*(order|lag|size)\b", ast.BinOp) - {
        "_memory.lags",
        "_response.binary",  # the order of a derivative
    }


def test_a_line_assigns_one_thing():
    packed = [
        f"{module}:{node.lineno}"
        for module, node in nodes(ast.NamedExpr, ast.Assign)
        if isinstance(node, ast.NamedExpr)
        or (isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple))
    ]
    assert not packed


def public_callables():
    for module in (jbgp, jbgp.design, jbgp.plots, jbgp.simulators, jbgp.sklearn):
        for value in (getattr(module, name) for name in module.__all__):
            members = vars(value).items() if inspect.isclass(value) else [("", value)]
            for name, member in members:
                if inspect.isfunction(member) and (not name.startswith("_") or name == "__init__"):
                    yield member


def test_no_public_argument_is_untyped():
    untyped = [
        f"{function.__qualname__}({name})"
        for function in public_callables()
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and parameter.annotation in (typing.Any, "Any", parameter.empty)
    ]
    assert not untyped


def test_a_wrong_shape_fails_here():
    sum_like(np.ones((3, 4, 2, 1)), np.ones((3, 4, 2, 6)))
    with pytest.raises(TypeError, match="sum_like"):
        sum_like(np.ones((3, 4, 2, 1)), np.ones((3, 5, 2, 6)))
    with pytest.raises(TypeError, match="Responses"):
        build_cells(Responses(np.ones((3, 4, 2)), np.ones((3, 4, 1))), Lags(Binary(), 1))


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
