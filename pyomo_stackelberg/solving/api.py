"""`solve` and `evaluate`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..options import OptionArguments, Options
from ..read import Game
from ..results import Result
from .job import Job
from .search import search
from .transcribing import Origin
from .verdict import result_of

if TYPE_CHECKING:
    from typing_extensions import Unpack


def solve(game: Game, **options: Unpack[OptionArguments]) -> Result:
    """Find the leader's strategy, and prove a bound on its worst case.

    A game that cannot be certified still returns a Result, and logs a warning. All options are
    keywords, and none is needed. Only `tolerance` changes what "certified" means.

    Args:
        game: The model, and who chooses what in it. It is read again, so later changes count.

    Keyword Args:
        feedback (bool | list): True to design a feedback law on the states, or a list of the Vars
            that the law may measure. The default is a fixed plan.
        time_limit (float): Seconds, after which the best certified result so far is returned.
        gap_tolerance (float): Work on until `Result.gap` is at most this, in the objective's units.
            The default goal is 1% of the range over which the follower moves the objective.
        tolerance (float | Mapping): By how much constraints may fail, in their own units: one
            number, or a mapping from Constraints. The default is a relative 1e-8.
        warm_start (Result): An earlier result of a game whose inputs have the same names.
        starts (int): The number of starts of the leader's local search. The default is 3, or 1 in a
            game that is convex or large.
        method (str): "alternating", "simultaneous" for the paper's problem (26), or "auto", the
            default, which runs the first and, where that fails, the second.
        nfe (int): The number of finite elements. By default the dynamics decide.
        mesh (Sequence[float]): The ends of the elements as times, in place of `nfe`.
        scheme (str): "LAGRANGE-RADAU", the default, "LAGRANGE-LEGENDRE", "BACKWARD" or "FORWARD".
        ncp (int): The number of collocation points in each element, from 1 to 10. The default is 3.
        leader_inputs (str): "constant" on each piece, the default, or "linear" and continuous.
        leader_pieces (int): A number of equal pieces for the leader's inputs. The default is one
            for each element.
        solver (str | PathLike): "idaes", "path", "casadi", or the path of an IPOPT executable. The
            default is the first of those three that works.
        solver_options (Mapping): IPOPT's own options.
        tee (bool): Whether to show IPOPT's log.

    Returns:
        A Result. If it is `certified`, then under its `policy` every legal reply keeps the leader's
        constraints, and none does worse than its `value`. If not, `message` says why.

    Raises:
        ModelError: The model cannot be read as a game, or does not suit `feedback`.
        TypeError: An option is unknown.
        ValueError: An option has a bad value.
        SolverError: The IPOPT that `solver` names is missing.

    Examples:
        The leader brakes a cart with u, and the follower pushes it with w.

        >>> import pyomo.environ as pyo
        >>> from pyomo import dae
        >>> import pyomo_stackelberg as ps
        >>> m = pyo.ConcreteModel()
        >>> m.t = dae.ContinuousSet(bounds=(0, 1))
        >>> m.x = pyo.Var(m.t)
        >>> m.dx = dae.DerivativeVar(m.x)
        >>> m.u, m.w = pyo.Var(m.t, bounds=(-0.5, 0.5)), pyo.Var(m.t, bounds=(-1, 1))
        >>> m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.w[t])
        >>> m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= 1)
        >>> m.x[0].fix(0)
        >>> m.distance = pyo.Objective(expr=m.x[1])
        >>> game = ps.Game(m, leader=m.u, follower=m.w)
        >>> result = ps.solve(game, time_limit=60)
        >>> result.certified, round(result.value, 3), round(result.strategy[m.u](0.5), 3)
        (True, 0.5, -0.5)
    """
    job = Job(game, Options.of(options))
    search(job)
    return result_of(job)


def evaluate(game: Game, strategy: Any, **options: Unpack[OptionArguments]) -> Result:
    """Prove a bound on the worst case of a given strategy, or look for a reply that defeats it.

    Args:
        game: The model, and who chooses what in it.
        strategy: Pairs or a mapping from the leader's variables, or their names, to numbers or
            functions of time. It may also be a result's `strategy` or `policy`, or a solved model
            from `transcribe`.
        **options: Those of `solve`, except for `feedback`.

    Returns:
        A Result for that strategy. If a legal reply was found that breaks one of the leader's
        constraints, it is not certified and has a `counterexample`.

    Raises:
        ModelError: The model cannot be read as a game, or the strategy does not fit its leader.
        TypeError: An option is unknown.
        ValueError: An option has a bad value, or a transcribed model is of another game.
        SolverError: The IPOPT that `solver` names is missing.

    Examples:
        >>> round(ps.evaluate(game, [(m.u, lambda t: -t / 2)]).value, 3)
        0.75
        >>> ps.evaluate(game, {"u": 0.5}).counterexample[m.x](1) > 1
        True
    """
    given, origin = Options.of(options), getattr(strategy, "origin", None)
    if given.feedback is not False:
        raise ValueError("Only solve designs feedback. To certify a law, pass result.policy.")
    if isinstance(origin, Origin):
        job = Job(game, replace(given, method="alternating"), origin)
        proposal = origin.decisions.proposal(strategy)
        search(job, proposal.strategy, proposal)
    else:
        job = Job(game, given, strategy=strategy)
        search(job, job.strategy)
    return result_of(job)
