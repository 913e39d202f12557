"""CasADi functions called on NumPy arrays, without copies."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .piecewise import Array


def dense_function(inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> ca.Function:
    return ca.Function("f", list(inputs), [ca.densify(output) for output in outputs])


def call(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Call a function of dense matrices. Each row of an array is a column to CasADi."""
    buffer, evaluate = function.buffer()
    inputs = [np.ascontiguousarray(argument, float).reshape(-1) for argument in arguments]
    outputs = [np.zeros(function.size_out(k)[::-1]) for k in range(function.n_out())]
    for k, array in enumerate(inputs):
        if array.size != function.nnz_in(k):
            raise ValueError(f"argument {k} has {array.size} entries, not {function.nnz_in(k)}")
        if array.size:
            buffer.set_arg(k, array.data)
    for k, array in enumerate(outputs):
        if array.size:
            buffer.set_res(k, array.reshape(-1).data)
    evaluate()
    return outputs


class Batch:
    """Expressions evaluated at many points at once, with one row of each array for each point."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._function = dense_function(inputs, [ca.vec(output) for output in outputs])

    def __call__(self, *arguments: Array) -> list[Array]:
        count = len(arguments[0])
        if count == 0:
            return [np.zeros((0, self._function.nnz_out(k))) for k in range(self._function.n_out())]
        results = call(self._function.map(count), *arguments)
        return [result.reshape(count, result.size // count) for result in results]
