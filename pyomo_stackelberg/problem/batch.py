"""CasADi functions called on NumPy arrays, without copies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .piecewise import Array

_LARGEST_CHUNK = 4096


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
        function = dense_function(inputs, [ca.vec(output) for output in outputs])
        self._sizes = [output.numel() for output in outputs]
        self._mapped = cache(function.map)

    def __call__(self, *arguments: Array) -> list[Array]:
        count, done = len(arguments[0]), 0
        results = [np.empty((count, size)) for size in self._sizes]
        while done < count:
            # Mapping costs as much as evaluating, so a few sizes are used again and again.
            chunk = min(_LARGEST_CHUNK, 1 << (count - done).bit_length() - 1)
            rows = slice(done, done + chunk)
            values = call(self._mapped(chunk), *(argument[rows] for argument in arguments))
            for result, value in zip(results, values, strict=True):
                result[rows] = value.reshape(chunk, result.shape[1])
            done += chunk
        return results
