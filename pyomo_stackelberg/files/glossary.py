"""The `glossary` section of a stored game."""

from __future__ import annotations

import casadi as ca

from ..problem.description import Glossary, NamedExpression
from ..problem.tape import Tape
from .fields import Document, Field, optional, write_numbers, write_piecewise
from .tape import Expressions, read_data_error, write_steps


def write_glossary(glossary: Glossary) -> Document:
    """Write the parts of the glossary that are not empty."""
    parts = {
        "units": dict(glossary.units),
        "time_unit": glossary.time_unit,
        "objective": list(glossary.objective),
        "constraints": {name: list(each) for name, each in glossary.constraints.items()},
        "expressions": {name: _write(each) for name, each in glossary.expressions.items()},
        "unread": dict(glossary.unread),
    }
    return {key: part for key, part in parts.items() if part}


def _write(expression: NamedExpression) -> Document:
    tape = Tape.record(expression.symbols, expression.value)
    moments = [[float(time), _write(each)] for time, each in expression.moments.items()]
    return {
        "variables": [[name, optional(write_numbers, time)] for name, time in expression.variables],
        "data": write_piecewise(expression.data),
        "data_error": write_numbers(expression.data_error),
        "sampled": expression.sampled,
        "tape": write_steps(tape),
        "value": tape.results[0],
        **({"moments": moments} if moments else {}),
    }


def read_glossary(field: Field, horizon: tuple[float, float]) -> Glossary:
    readers = {
        "units": lambda part: part.mapping(Field.text),
        "time_unit": Field.text,
        "objective": Field.names,
        "constraints": lambda part: part.mapping(Field.names),
        "expressions": lambda part: part.mapping(lambda each: _read(each, horizon)),
        "unread": lambda part: part.mapping(Field.text),
    }
    present = field.mapping(lambda part: part)
    return Glossary(**{key: read(present[key]) for key, read in readers.items() if key in present})


def _read(field: Field, horizon: tuple[float, float]) -> NamedExpression:
    variables = []
    for entry in field["variables"].entries():
        name, when = entry.entries(2)
        time = when.optional(Field.number)
        if time is not None and not horizon[0] <= time <= horizon[1]:
            when.refuse("must lie in the horizon")
        variables.append((name.text(), time))
    data = field["data"].piecewise()
    symbols = ca.SX.sym("s", len(variables) + data.size)
    value = Expressions(field["tape"], symbols).scalar(field["value"])
    error = read_data_error(field["data_error"], data)
    pairs = (
        [each.entries(2) for each in field["moments"].entries()] if "moments" in field.value else []
    )
    moments = {time.number(): _read(each, horizon) for time, each in pairs}
    if list(moments) != sorted(time for time in moments if 0 <= time <= 1):
        field["moments"].refuse("must have times that rise within [0, 1]")
    sampled = field["sampled"].flag()
    return NamedExpression(tuple(variables), symbols, value, data, error, sampled, moments)
