"""Taylor expansions about a centre, with bounds on what they leave out over a host around it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ..problem import Array
from ..problem.tape import written_out
from .arithmetic import Formula, Interval, Model, Value
from .arithmetic.models import above
from .ellipsoids import Quadratic, apply, block, dot, off_diagonal, top_eigenvalue
from .game import ExactGame, Unproved, ranges

# The remainder is d'Hd / 2, with H the mean of the Hessian along the ray from the centre under the
# weight 2(1 - s). Most of that weight is near the centre, where the boxes are small.
_RAY = np.array([0, 0.1, 0.25, 0.4, 0.55, 0.75, 1])


@dataclass(frozen=True, eq=False)
class Host:
    """Where the variables may be: an ellipsoid of some states, and the unit box of some inputs."""

    centre: Sequence[Value]
    """The centre of all variables, including those that the host does not vary."""
    states: tuple[int, ...]
    inputs: tuple[int, ...]
    Q: Model

    @cached_property
    def widths(self) -> Model:
        """Upper bounds on the half-widths of the states, and then of the inputs."""
        cells, count = self.Q.shape[:2]
        parts = [(np.s_[:, :count], self.Q.diagonal().root()), (np.s_[:, count:], Model.of(1.0))]
        return Model.assemble((cells, count + len(self.inputs)), parts)

    def places(self, variables: Sequence[int]) -> list[int]:
        return [(self.states + self.inputs).index(each) for each in variables]

    def box(self, reach: Array | float = 1.0) -> list[Interval]:
        """Return a box of all variables around the host, shrunk about its centre by `reach`."""
        box, widths = ranges(self.centre), above(np.sqrt(self.Q.diagonal().magnitude))
        for variable, width in zip(self.states, widths.T, strict=True):
            box[variable] += Interval(-width, width) * reach
        for variable in self.inputs:
            box[variable] = Interval(-np.asarray(reach), np.asarray(reach))
        return box


@dataclass(frozen=True, eq=False)
class Curvature:
    """Half the Hessian of one expression, in the variables in which it is not affine."""

    variables: tuple[int, ...]
    formula: Formula
    quadratic: bool

    def over(self, host: Host) -> tuple[Model, Array]:
        """Return a middle and a radius, such that the remainder is d'G d for a G within them."""
        cells = host.Q.shape[0]
        if self.quadratic:
            middle = self.formula.model(host.centre, cells)
            return middle.cut_off(host.Q.most), np.zeros(middle.shape)
        shells = self.formula.range(host.box(_RAY[1:, None]), (len(_RAY) - 1, cells))
        rest = (1 - Interval.of(_RAY)) * (1 - Interval.of(_RAY))
        terms = shells * (rest[:-1] - rest[1:])[:, None, None, None]
        mean = Model.of(sum((terms[k] for k in range(1, len(_RAY) - 1)), terms[0]))
        # Mirrored entries are equal in truth, but their enclosures need not be.
        upper = np.triu(np.ones(mean.shape[1:], bool))
        mean = mean.where(upper, mean.T)
        return Model.exact(mean.coefficients, host.Q.most), mean.radius

    def remainder(self, host: Host) -> tuple[Model, Model]:
        """Return a function below the remainder on the host, and one above it."""
        G, radius = self.over(host)
        places = host.places(self.variables)
        count = sum(place < len(host.states) for place in places)
        Q, widths = block(host.Q, places[:count], places[:count]), host.widths[:, places[:count]]
        shared, sides = Model.of(np.zeros(len(radius))), []
        for j in range(count, len(places)):
            others = [k for k in range(count, len(places)) if k != j]
            mixed = dot(G[:, :count, j], apply(Q, G[:, :count, j])).root()
            shared += (mixed + dot(widths, Model.of(radius[:, :count, j]))) * 2
            shared += above((G.magnitude + radius)[:, others, j].sum(1))
        doubt = dot(widths, apply(Model.of(radius[:, :count, :count]), widths))
        for bend in (-G, G):
            squares = bend.diagonal() + radius.diagonal(axis1=1, axis2=2)
            total = shared + squares[:, count:].positive_part().sum()
            if count:
                total += (top_eigenvalue(bend[:, :count, :count], Q) + doubt).positive_part()
            sides.append(total)
        return -sides[0], sides[1]


class Expansion:
    """The Taylor expansion of a column of expressions in `variables`: states, and then inputs."""

    def __init__(self, game: ExactGame, expressions: ca.SX, variables: tuple[int, ...]) -> None:
        self.expressions, self.variables = expressions, variables
        symbols = game.symbols(variables)
        self.slopes = ca.sparsify(written_out(ca.jacobian(expressions, symbols)))
        self.value, self._slopes = game.formula(expressions), game.formula(self.slopes)
        if self.value.tape.has_kink(variables):
            raise Unproved("an expression is not smooth")
        self.curved: dict[int, Curvature] = {}
        for row in range(expressions.numel()):
            hessian = ca.sparsify(written_out(ca.jacobian(self.slopes[row, :], symbols)))
            if bent := sorted({*hessian.sparsity().row(), *hessian.sparsity().get_col()}):
                half = hessian[bent, bent] / 2
                self.curved[row] = Curvature(
                    tuple(variables[k] for k in bent),
                    game.formula(half),
                    not game.reads(half, variables),
                )

    def linear(self, centre: Sequence[Value], cells: int) -> tuple[Model, Model]:
        """Enclose the values and the Jacobian at the centre."""
        return self.value.model(centre, cells)[:, :, 0], self._slopes.model(centre, cells)

    def envelope(self, host: Host, side: int) -> Quadratic:
        """Return a quadratic above (`side` 1) or below (-1) a single expression, on the host."""
        cells, size = host.Q.shape[0], len(self.variables)
        value, slopes = self.linear(host.centre, cells)
        if not self.curved:
            return Quadratic(value[:, 0], slopes[:, 0])
        places = np.array(host.places(self.curved[0].variables))
        G, radius = self.curved[0].over(host)
        if not self.curved[0].quadratic:
            # Gershgorin's bound on the radius is weighted to be exact at the corners of the box.
            doubt = off_diagonal(radius, host.widths.magnitude[:, places])
            doubt = above(doubt + radius.diagonal(axis1=1, axis2=2))
            G += side * doubt[:, :, None] * np.eye(len(places))
        bend = Model.assemble((cells, size, size), [(np.s_[:, places[:, None], places], G)])
        return Quadratic(value[:, 0], slopes[:, 0], bend)
