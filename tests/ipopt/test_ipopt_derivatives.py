"""The CasADi form of a row against Pyomo's own evaluation, and against finite differences."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_stackelberg.ipopt import Nlp, SolverError, find_ipopt
from pyomo_stackelberg.ipopt.embedded.derivatives import SymbolicRows, assemble
from pyomo_stackelberg.ipopt.embedded.terms import SplitRows, Symbols

FUNCTIONS = "exp log log10 sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh ceil floor"

ROWS = {
    "linear": lambda m, x, y: 3 - (x - 2 * y) / 4 + m.q * x + y * m.known + 0 * y,
    "parameters": lambda m, x, y: m.p * x + m.p**2 + m.p + y / m.p + m.q * m.p * x * y,
    "products": lambda m, x, y: x * y + y * x * x + (x + 2 * y + 1) * (y - m.known) / (1 + x),
    "powers": lambda m, x, y: x**2 + x**y + 2**x + y**m.q + x**m.p + (x - y) ** 3 + y**-0.5,
    "functions": lambda m, x, y: sum(getattr(pyo, name)(x * y) for name in FUNCTIONS.split()),
    "acosh and abs": lambda m, x, y: pyo.acosh(1 + x * y) + abs(x - y) * x,
    "named": lambda m, x, y: m.named + m.named * pyo.sin(m.named) * x,
    "branches": lambda m, x, y: (
        pyo.Expr_if(x <= y, x * y, pyo.log(x + y))
        + pyo.Expr_if(x < 0, pyo.sqrt(x), x**2)
        + pyo.Expr_if(pyo.inequality(0.25, x, 0.45), y**2, 1)
        + pyo.Expr_if(m.known == 2, x, y)
    ),
    "units": lambda m, x, y: x * pyo.units.m * y + pyo.sin(x / pyo.units.s) + 2 * pyo.units.m * y,
    "constant": lambda m, x, y: m.known**2 + m.q,
}


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: 0.3, 1: 0.7, 2: 0.5})
    m.p, m.known = pyo.Var(initialize=1.5), pyo.Var()
    m.known.fix(2)
    m.q = pyo.Param(initialize=2.5, mutable=True)
    m.named = pyo.Expression(expr=m.x[0] * m.x[2] + m.p)
    return m


def compile_rows(m, rows):
    """A function from (x, multipliers) to the rows' values, Jacobian and Hessian."""
    symbols = Symbols([m.p])
    for variable in m.x.values():
        symbols.column(variable)
    split = SplitRows(symbols)
    for row in rows:
        split.append(row)
    x, multipliers = ca.MX.sym("x", 3), ca.MX.sym("multipliers", len(rows))
    form = SymbolicRows(split, x, ca.MX(ca.DM([m.p.value, *symbols.constants])))
    hessian = assemble((3, 3), form.hessian(multipliers))
    function = ca.Function("rows", [x, multipliers], [form.values, form.jacobian, hessian])
    return lambda *arguments: [result.full() for result in function(*arguments)]


def differences(function, point, step=1e-6):
    slopes = [(function(point + d) - function(point - d)) / (2 * step) for d in step * np.eye(3)]
    return np.column_stack(slopes)


@pytest.mark.parametrize("name", ROWS)
def test_values_and_derivatives(m, name):
    rows = [ROWS[name](m, m.x[i], m.x[j]) for i, j in [(0, 1), (2, 0), (1, 2)]]
    evaluate = compile_rows(m, rows)
    point, weights = np.array([x.value for x in m.x.values()]), np.array([1.0, -2.0, 0.5])
    values, jacobian, hessian = evaluate(point, weights)
    assert values.ravel() == pytest.approx([pyo.value(row) for row in rows])
    slopes = differences(lambda x: evaluate(x, weights)[0], point)
    assert jacobian == pytest.approx(slopes, abs=1e-6)
    curvature = differences(lambda x: weights @ evaluate(x, weights)[1], point)
    assert hessian == pytest.approx(np.triu(curvature), abs=1e-6)


def test_deep_and_shared_expressions(m):
    row, expected = m.x[0], 0.3
    for _ in range(1200):  # as a tree this would have 2**1200 leaves
        row, expected = pyo.cos(row * row), np.cos(expected**2)
    values, _, _ = compile_rows(m, [row])([0.3, 0, 0], 1)
    assert values.item() == pytest.approx(expected)


def test_the_number_of_shapes_does_not_grow_with_the_rows(m):
    split = SplitRows(Symbols([m.p]))
    for k in range(2, 50):
        split.append(k * m.p * m.x[k % 3] + pyo.sin(k * m.x[0] + k))
    assert [len(terms.rows) for terms in split.terms.values()] == [48, 48]


def test_an_external_function_is_refused(m):
    m.f = pyo.ExternalFunction(lambda x: x)
    m.cost = pyo.Objective(expr=m.f(m.x[0]))
    with pytest.raises(SolverError, match="use an IPOPT executable"):
        Nlp(m, find_ipopt("casadi"))
