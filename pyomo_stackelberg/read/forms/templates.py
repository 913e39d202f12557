"""One form for a row at all times, from its forms at many times.

Each number of a form gets a key that says where it stands. The numbers are fitted key by key,
with zero where a term is missing, and put back together as a form of Chebyshev series.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...problem.piecewise import Array
from ..fitting.datum import Datum
from ..fitting.fit import Fit
from .form import Form, Ref, Term

_CONSTANT, _PRESENT, _COEFFICIENT = "constant", "present", "coefficient"
_ENTIRE = {"multiply", "sin", "cos", "tanh", "arctan", "arcsinh"}
"""Functions that stay finite wherever their arguments go."""


def flatten(form: Form, path: tuple[Any, ...], slots: dict[Any, float]) -> None:
    """Add the form's numbers to `slots`, under keys that start with `path`."""
    slots[(*path, _PRESENT)] = 1.0
    slots[(*path, _CONSTANT)] = form.constant
    for ref, number in form.linear.items():
        slots[(*path, ref)] = number
    seen: dict[Any, int] = {}
    for coefficient, function, arguments in form.terms:
        shape = (function, *(frozenset(argument.refs()) for argument in arguments))
        seen[shape] = seen.get(shape, 0) + 1
        term = (*path, (seen[shape], *shape))
        slots[(*term, _COEFFICIENT)] = coefficient
        for place, argument in enumerate(arguments):
            flatten(argument, (*term, place), slots)


def sum_of(key: tuple[Any, ...]) -> Any:
    """Return a label of the sum that the number under `key` is a part of."""
    if key[-1] == _PRESENT:
        return key
    return key[:-2] if key[-1] == _COEFFICIENT else key[:-1]


def nest(fit: Fit) -> dict[Any, Any]:
    """Return the fitted numbers in nested dictionaries, one level for each part of their keys."""
    tree: dict[Any, Any] = {}
    for column, (*path, leaf) in enumerate(fit.keys):
        node = tree
        for step in path:
            node = node.setdefault(step, {})
        node[leaf] = Datum(fit.series.coefficients[:, :, column], fit.errors[:, column])
    return tree


def presence(node: dict[Any, Any]) -> Array:
    """Return whether a nested form exists on each piece."""
    return node[_PRESENT].series[:, 0] > 0.5


def unflatten(node: dict[Any, Any], extend: bool = False) -> Form:
    """Return the form of a nested node, which is zero on the pieces where it is missing.

    With `extend`, its constant numbers keep their values there.
    """
    present = presence(node)

    def number(fitted: Datum) -> Datum:
        datum, there = fitted.on(present), fitted.series[present]
        if extend and not there[:, 1:].any() and np.ptp(there[:, 0]) == 0:
            return Datum(np.broadcast_to(there[0], datum.series.shape), datum.error)
        return datum

    form = Form(number(node[_CONSTANT]))
    for key, child in node.items():
        if isinstance(key, Ref):
            if child.on(present):
                form.linear[key] = number(child)
        elif isinstance(key, tuple) and presence(child[0]).any() and child[_COEFFICIENT]:
            _, function, *shapes = key
            arguments = tuple(_argument(function, child[place]) for place in range(len(shapes)))
            form.terms.append(Term(number(child[_COEFFICIENT]), function, arguments))
    return form


def filled(form: Form, pieces: Array, value: float) -> Form:
    """Return the form with `value` on these pieces, on which it must be zero."""
    constant = form.constant.series.copy()
    constant[pieces, 0] = value
    return Form(Datum(constant, form.constant.error), form.linear, form.terms)


def _argument(function: str | int, node: dict[Any, Any]) -> Form:
    if function in _ENTIRE or (isinstance(function, int) and function > 0):
        return unflatten(node, extend=True)
    # A term that is switched off must stay in its domain, since zero times NaN is NaN.
    return filled(unflatten(node), ~presence(node), 2.0 if function == "arccosh" else 0.5)
