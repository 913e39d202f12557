"""The S-procedure: what the dynamics and the follower's limits say about one stretch of time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..problem import Array, Condition
from .arithmetic import Cells, Model, Value
from .arithmetic.functions import inverse
from .arithmetic.models import above
from .ellipsoids import apply, off_diagonal, symmetric
from .expansions import Expansion, Host
from .game import ExactGame, applies_on, require

ROUGH = 3
"""The degree to which remainders are followed. They are small, and their cells are short."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The S-procedure's weights, by cell. Any are valid, since a negative one counts as zero."""

    alpha: Array
    """The weights of w**2 - 1 <= 0, for each of the follower's inputs."""
    beta: Array
    """The weights of the rules."""
    bend: Model
    """A guess at the weighted curvature of the rules that are not quadratic. See `Stage.excess`."""
    scales: Array
    """Positive weights of the states, under which the residual must be diagonally dominant."""


@dataclass(frozen=True, eq=False)
class Residual:
    """A lower bound on a form in (y, 1): sum(spare * y**2) + 2 drift'y + constant."""

    spare: Model
    drift: Model
    constant: Model
    pivots: Array
    """Lower bounds on the weights of the inputs that were eliminated. They must be positive."""
    curved: list[int]
    """The states whose drift is charged together with their remainder, and not in `flat_costs`."""

    @classmethod
    def of(cls, form: Model, states: int, scales: Array, curved: Iterable[int] = ()) -> Residual:
        """Bound a form in (y, inputs, 1) from below, for all inputs.

        Schur complements eliminate the inputs, and Gershgorin's bound under `scales` the terms off
        the diagonal. The bound is valid only once `check` has passed.
        """
        form, pivots = symmetric(form), np.empty((form.shape[0], 0))
        while form.shape[1] > states + 1:
            rest = np.delete(np.arange(form.shape[1]), states)
            pivot, column = form[:, [states], [states]][:, None], form[:, rest, states][:, :, None]
            pivots = np.column_stack([pivots, pivot.range.low[:, 0]])
            form = form[:, rest[:, None], rest] - column @ (column * inverse(pivot)).T
        spare = form.diagonal()[:, :-1] - off_diagonal(form.magnitude[:, :-1, :-1], 1 / scales)
        return cls(spare, form[:, :-1, -1], form[:, -1, -1], pivots, list(curved))

    def check(self, cells: Cells) -> None:
        """Raise `Unproved` unless all pivots and all of `spare` are positive."""
        require(self.pivots > 0, cells, "the follower's inputs are not bounded by its multipliers")
        require(self.spare.range.low > 0, cells, "the tube does not absorb the dynamics")

    @property
    def flat_costs(self) -> Array:
        """How far below zero spare * y**2 + 2 drift * y can fall, over the uncurved states."""
        costs = self.drift.magnitude**2 / self.spare.range.low
        return above(np.delete(costs, self.curved, axis=1).sum(1))


def slab(game: ExactGame, rule: ca.SX, inputs: tuple[int, ...], pad: float) -> ca.SX:
    """Return the rule times a factor that is >= 0 in the unit box. Legal replies keep that too."""
    slope = ca.densify(ca.jacobian(rule, game.symbols(inputs)))
    height = slope @ game.symbols(inputs) + ca.sum2(ca.fabs(slope))
    return rule * (height + game.exact(ca.SX(abs(pad))))


class Stage:
    """The start, the path or the end: a map of states and free inputs, and the follower's rules."""

    def __init__(
        self,
        game: ExactGame,
        mapping: ca.SX,
        states: tuple[int, ...],
        inputs: tuple[int, ...],
        rules: Sequence[tuple[Condition, ca.SX]],
        added: Sequence[tuple[Condition, ca.SX]] = (),
    ) -> None:
        """The `added` rules come last. They have weights like the others, but hold as integrals."""
        self.game, self.states, self.inputs = game, states, inputs
        rules, self.added = [*rules, *added], len(added)
        rows = ca.vertcat(ca.SX(0, 1), *(mapping[i] for i in states))
        self.dynamics = Expansion(game, rows, states + inputs)
        self.conditions = [condition for condition, _ in rules]
        expressions = ca.vertcat(ca.SX(0, 1), *(expression for _, expression in rules))
        self.read = game.reads(expressions, states)
        """The states that the rules read."""
        self.rules = Expansion(game, expressions, self.read + inputs)
        self.inexact = {k: each for k, each in self.rules.curved.items() if not each.quadratic}
        self.needs_host = bool(self.dynamics.curved or self.inexact)

    def weights(self, beta: Array, cells: Cells) -> Array:
        """Return the rules' weights by cell: never negative, and zero outside a rule's windows."""
        applying = np.array([applies_on(rule, cells) for rule in self.conditions], bool)
        return np.where(applying.reshape(-1, len(cells)).T, np.maximum(beta, 0), 0)

    def _weighted(self, row: int, G: Model, beta: Array) -> Model:
        """Return one rule's weighted curvature.

        Where its weight is zero, it need not be defined.
        """
        variables, weight = self.rules.variables, beta[:, row, None, None]
        places = np.array([variables.index(each) for each in self.rules.curved[row].variables])
        part = np.s_[:, places[:, None], places], (G * weight).where(weight != 0, 0.0)
        return Model.assemble((len(beta), len(variables), len(variables)), [part])

    def limits(self, centre: Sequence[Value], given: Multipliers, cells: Cells) -> Model:
        """Return M, a form in (the states read, the inputs, 1) that legal replies keep <= `excess`.

        It is the sum of alpha (w**2 - 1) and of beta times each rule's expansion about `centre`.
        """
        count, size = len(cells), len(self.rules.variables)
        alpha, beta = np.maximum(given.alpha, 0), self.weights(given.beta, cells)
        values, slopes = self.rules.linear(centre, count)
        value = (values * beta).where(beta != 0, 0.0).sum() - Model.of(alpha).sum()
        half = (slopes * beta[:, :, None]).where(beta[:, :, None] != 0, 0.0).T.sum() * 0.5
        G = Model.of(np.pad(alpha, [(0, 0), (len(self.read), 0)])[:, :, None] * np.eye(size))
        G += symmetric(given.bend) if self.inexact else 0.0
        for row, curvature in self.rules.curved.items():
            if curvature.quadratic:
                G += self._weighted(row, curvature.formula.model(centre, count), beta)
        parts = [(np.s_[:, :-1, :-1], G), (np.s_[:, :-1, -1], half), (np.s_[:, -1, :-1], half)]
        return Model.assemble((count, size + 1, size + 1), [*parts, (np.s_[:, -1, -1], value)])

    def excess(self, host: Host, beta: Array, bend: Model) -> Model:
        """Bound how far the guess `bend` overstates the rules' curvature on the host."""
        error = symmetric(bend).cut_off(ROUGH)
        for row, curvature in self.inexact.items():
            middle, radius = curvature.over(host)
            error -= self._weighted(row, middle.widened(radius), beta)
        sizes = np.maximum(error.magnitude, error.T.magnitude) * (1 - np.eye(error.shape[1]))
        widths = host.widths[:, host.places(self.rules.variables)]
        own = Model.exact(error.diagonal().coefficients) + error.diagonal().radius
        rows = own * widths + apply(Model.of(sizes), widths)
        return (rows.positive_part() * widths).sum()

    def remainders(self, host: Host) -> tuple[Model, Model]:
        """Return functions below and above the remainder of each curved row of the dynamics."""
        bounds = [curvature.remainder(host) for curvature in self.dynamics.curved.values()]
        low, high = (
            Model.assemble(
                (host.Q.shape[0], len(bounds)),
                [(np.s_[:, k], pair[side]) for k, pair in enumerate(bounds)],
            )
            for side in (0, 1)
        )
        return low, high


class Stages:
    """All stages of one game. `pads` names the rules that are taken in the form of `slab`."""

    def __init__(self, game: ExactGame, pads: dict[Condition, float]) -> None:
        self.game, self.pads, self._built = game, pads, dict[object, Stage]()
        self.steered = tuple(state for state in game.moved if state not in game.sides)
        """The states of a backward tube.

        No rule reads a cost, and a host holds only its estimate.
        """

    def _rules(self, when: str, inputs: tuple[int, ...]) -> list[tuple[Condition, ca.SX]]:
        game, pads = self.game, self.pads
        if when == "end":
            return final_rules(game)
        own = {rule: game.expression(rule) for rule in game.problem.rules if rule.when == when}
        return [(r, slab(game, g, inputs, pads[r]) if r in pads else g) for r, g in own.items()]

    def get(
        self,
        when: str,
        states: tuple[int, ...],
        free: bool,
        added: Sequence[tuple[Condition, ca.SX]] = (),
    ) -> Stage:
        """Return the stage for `when`. Unless `free`, the reply is known and no rule is used."""
        game, key = self.game, (when, states, free, *(rule for rule, _ in added))
        if key not in self._built:
            mapping, inputs = {
                "start": (game.start, game.v),
                "path": (game.rate, game.w),
                "end": (ca.SX(len(game.x), 1), ()),
            }[when]
            self._built[key] = (
                Stage(game, mapping, states, inputs, self._rules(when, inputs), added)
                if free
                else Stage(game, mapping, states, (), [])
            )
        return self._built[key]


def final_rules(game: ExactGame) -> list[tuple[Condition, ca.SX]]:
    """Return the rules that limit the moved states at the final time, each with its expression."""
    pairs = [(rule, game.expression(rule)) for rule in game.problem.rules if rule.when != "start"]
    return [(r, g) for r, g in pairs if game.reads(g, game.moved) and not game.reads(g, game.w)]
