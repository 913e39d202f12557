"""The types of Pyomo component that the reader knows, and the refusal of any other."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port

from .faults import Fault, Faults

ASSIGNABLE = (pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.Block)
"""The types that a rule could change as a side effect."""
VARIABLES = (pyo.Var, DerivativeVar)
VALUES = (pyo.Param, pyo.Expression)
INERT = (
    *(pyo.Set, pyo.SetOf, pyo.RangeSet, ContinuousSet, pyo.Suffix, Port),
    *(pyo.BuildAction, pyo.BuildCheck, pyo.ExternalFunction, Integral),
)
"""The types that add no variable or row of their own."""


def note_unknown_type(component: Any, faults: Faults) -> None:
    known = (*VARIABLES, *VALUES, *INERT, pyo.Constraint, pyo.Objective, pyo.Block)
    if component.ctype not in known and component.active:
        kind = f"of type {component.ctype.__name__}, which a game cannot hold."
        remedy = "Rewrite that with Vars and Constraints, or deactivate or delete it."
        if component.ctype is Arc:
            remedy = 'Call TransformationFactory("network.expand_arcs").apply_to(m) first.'
        faults.add(Fault("{} is " + kind, "{} are " + kind, remedy), component.name)
