"""Whatever a guide guesses, what is proved of a cell holds along simulated replies.

The meshes are coarse, so that each term for the error within a step is needed.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import pairwise, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import pyomo_stackelberg as ps
from pyomo_stackelberg.certify import Enclosure, Known, Unproved
from pyomo_stackelberg.certify.arithmetic import Cells, Interval, Model
from pyomo_stackelberg.certify.cells import (
    Boxes,
    Cell,
    Cover,
    Outgrown,
    Split,
    Steps,
    Summit,
    Target,
)
from pyomo_stackelberg.certify.cells.majorants import Majorant, Weights, combined
from pyomo_stackelberg.certify.cells.relaxation import Relaxation, Slopes
from pyomo_stackelberg.certify.cells.remainders import Rows
from pyomo_stackelberg.certify.cells.support import Inequality, Recursion, Summands
from pyomo_stackelberg.certify.tubes.tube import END
from pyomo_stackelberg.deadline import UNLIMITED
from pyomo_stackelberg.problem import Condition, Piecewise
from pyomo_stackelberg.problem.magnitudes import choose_scaling
from pyomo_stackelberg.propose.enclosures import Workbench
from pyomo_stackelberg.propose.enclosures.adviser import Adviser, Anchor
from pyomo_stackelberg.propose.enclosures.climbing import ONE_SPAN
from pyomo_stackelberg.propose.enclosures.covering import cover
from pyomo_stackelberg.propose.enclosures.plan import NO_HINTS
from pyomo_stackelberg.propose.evidence import Certifier
from pyomo_stackelberg.solving import read
from tests.games import make

pytestmark = pytest.mark.usefixtures("quietly")

UNIT = {"w": (-1, 1)}


def bench_for(game):
    problem = read(game) if isinstance(game, ps.Game) else game
    certifier = Certifier(problem, choose_scaling(problem), {})
    return Workbench(certifier, Piecewise.constant([]), math.inf, UNLIMITED)


def steps_of(bench, count):
    return Steps(bench.system, bench.known, np.linspace(0, 1, count + 1))


def covered(game, count=4):
    bench = bench_for(game)
    return bench, cover(bench, steps_of(bench, count), NO_HINTS)


def drift(rate=lambda s: s.w, start=0, follower=UNIT, payoff=lambda s: s.x, **more):
    return make(1, {"x": rate}, [start], follower=follower, payoff=payoff, **more)


def host_of(breaks, width):
    widths = np.full((len(breaks), 1), float(width))
    return Boxes(breaks, -widths, widths, np.zeros((len(breaks) - 1, 1, 4)), 0 * widths[1:])


class Spoilt(Adviser):
    """Each guess is off by about `size`."""

    def __init__(self, bench, cell, random, size):
        super().__init__(bench, cell, cell.boxes and Anchor(cell.boxes.centre.ends))
        self._noise = lambda like: size * random.normal(size=np.shape(like))

    def dynamics(self, centre, widths):
        given = super().dynamics(centre, widths)
        own = (
            each.coefficients + self._noise(each.mean)[..., None] / 4
            for each in vars(given).values()
        )
        return Slopes(*map(Model.exact, own))

    def slopes(self, *arguments):
        given = super().slopes(*arguments)
        return given + self._noise(given)

    def weights(self, recursion, target, span, end, rules):
        best, *cuts = super().weights(recursion, target, span, end, rules)
        by_rule = best.rules or [np.zeros(len(rule.nodes)) for rule in rules]
        by_rule = [each + self._noise(each) / 10 for each in by_rule]
        return [Weights(by_rule, best.entries + self._noise(best.entries) / 10), *cuts]


# Remainders

FUNCTIONS = {
    "linear": lambda lib, x, y, w: 2 * x - y + 3 * w,
    "square": lambda lib, x, y, w: x**2 + w,
    "cube": lambda lib, x, y, w: (x - 0.3) ** 3 + y + w,
    "product": lambda lib, x, y, w: x * y + w,
    "wave": lambda lib, x, y, w: lib.sin(3 * x) + lib.cos(x + y) + w,
    "curved input": lambda lib, x, y, w: -((w - 0.06) ** 2),
    "mixed": lambda lib, x, y, w: x * w + lib.exp(y * w),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_remainder_holds_the_function_and_is_nearly_reached(name):
    function, random = FUNCTIONS[name], np.random.default_rng(0)
    odes = {"x": lambda s: function(pyo, s.x, s.y, s.w), "y": lambda s: s.w}
    game = bench_for(make(1, odes, [0, 0], follower=UNIT)).checker.game
    rows = Rows(game, game.rate[0], game.moved, game.w)
    dx, dy, w = np.meshgrid(*[np.linspace(-1, 1, 51)] * 3)
    for _ in range(12):
        (x, y), slopes = random.normal(size=(2, 2)) / 2
        widths = 10 ** random.uniform(-1.5, 0, 2)
        centre = [Model.of(np.array([each])) for each in (x, y)] + [Interval.of(0.0)]
        relaxed = rows.relaxed(centre, widths[None], Model.of(slopes[None, None]), {})
        a, b = widths[0] * dx, widths[1] * dy
        rest = function(np, x + a, y + b, w) - slopes[0] * a - slopes[1] * b
        base, (hull,) = relaxed.base.range, [each.range for each in relaxed.hulls]
        low, high = base.low.item() + hull.low.min(), base.high.item() + hull.high.max()
        assert low <= rest.min() and rest.max() <= high
        assert high - low <= 2 * np.ptp(rest)


def test_too_many_inputs_that_act_on_each_other_have_no_relaxation():
    def game(names):
        rate = lambda s: sum(getattr(s, name) for name in names) ** 2  # noqa: E731
        return drift(rate, follower=dict.fromkeys(names, (-1, 1)))

    assert len(bench_for(game("abcde")).system.path.groups) == 1
    with pytest.raises(Unproved, match="act on each other"):
        bench_for(game("abcdef"))


# Support functions


def random_recursion(random, steps=4, n=2):
    """With the same as a linear programme in the shares and the offsets of its boxes."""
    boxes = np.concatenate(
        [random.normal(size=(steps + 1, 3, n)), random.uniform(0, 0.3, (steps + 1, 3, n))], axis=2
    )
    M, edges = random.normal(size=(steps, n, n)), np.array([0, 3])
    reach = np.full((steps + 1, n), 1e3)
    recursion = Recursion(M, Summands(boxes[:1], edges), Summands(boxes[1:], edges), reach)
    signs = np.array([*product((-1, 1), repeat=n)])
    corners = (boxes[:, :, None, :n] + signs * boxes[:, :, None, n:]).reshape(steps + 1, -1, n)
    nodes = np.zeros((steps + 1, n, steps + 1, corners.shape[1]))
    for k in range(steps + 1):
        nodes[k] = np.tensordot(M[k - 1], nodes[k - 1], 1) if k else 0
        nodes[k, :, k] = corners[k].T
    sums = np.kron(np.eye(steps + 1), np.ones(corners.shape[1]))
    return recursion, nodes.reshape(steps + 1, n, -1), sums


@pytest.mark.parametrize("seed", range(6))
def test_a_support_function_is_that_of_the_linear_programme(seed):
    random = np.random.default_rng(seed)
    recursion, nodes, sums = random_recursion(random)
    slopes, normal = random.normal(size=(2, 5, 2))
    row = np.tensordot(normal, nodes, 2)

    def largest(function, *cut):
        return -linprog(-function, *cut or (None, None), sums, np.ones(5)).fun

    least = -largest(-row)
    cut = Inequality(normal, least + 0.2 * (largest(row) - least))
    functions = [slope @ node for slope, node in zip(slopes, nodes, strict=True)]
    free = np.array([largest(each) for each in functions])
    held = np.array([largest(each, [row], [cut.bound]) for each in functions])
    every = np.arange(5)
    assert (recursion.tops(every, slopes) >= free).all()
    assert recursion.tops(every, slopes) == pytest.approx(free, abs=1e-4)
    tops = recursion.tops(every, slopes, [cut])
    assert (tops >= held).all() and (free - tops).sum() >= 0.7 * (free - held).sum()
    assert (recursion.tops(every, slopes, less=cut) >= held).all()
    assert (recursion.tops(every, slopes, [Inequality(normal, least - 0.01)]) == -np.inf).all()
    assert (recursion.tops(every, slopes, [Inequality(normal, least + 0.01)]) > -np.inf).all()


# First enclosures

RATES = {
    "drift": lambda lib, t, x, w: w,
    "growth": lambda lib, t, x, w: 1 + x + w,
    "square": lambda lib, t, x, w: 0.3 * x**2 + w,
    "fading input": lambda lib, t, x, w: (1 - t) ** 2 * w,
    "turning gain": lambda lib, t, x, w: 2 * lib.cos(12.5 * t) * x + w,
    "hump": lambda lib, t, x, w: 3 * lib.sin(25 * t) + 0.1 * w,
}


@cache
def extreme_paths(name):
    """With one state, and a rate that rises with w, the two ends of w bound all trajectories."""
    times = np.linspace(0, 1, 81)
    runs = (
        solve_ivp(
            lambda t, x, w=w: RATES[name](np, t, x, w),
            (0, 1),
            [0],
            t_eval=times,
            rtol=1e-11,
            atol=1e-12,
        )
        for w in (-1, 1)
    )
    return times, *(run.y[0] for run in runs)


@pytest.mark.parametrize("name", RATES)
def test_a_cover_holds_the_extreme_trajectories_at_all_times(name):
    bench, found = covered(drift(lambda s: RATES[name](pyo, s.t, s.x, s.w)), 8)
    (cell,), random = found.cells, np.random.default_rng(0)
    times, low, high = extreme_paths(name)
    assert found.hull(END)[0].high <= 1.15 * high[-1] + 0.01
    host = replace(cell.boxes, low=cell.boxes.low - 0.3, high=cell.boxes.high + 0.3)
    cells = [cell]
    for size in (0.03, 0.1, 0.2) * 3:
        with suppress(Outgrown):
            cells.append(Cell(cell.steps).enclosed(host, Spoilt(bench, cell, random, size)))
    assert len(cells) > 3
    for own in cells:
        box = Cover([own]).hull(Cells.at(times))[0]
        assert (box.low <= low + 1e-9).all() and (high - 1e-9 <= box.high).all()


def test_a_trajectory_stays_within_the_bulge_of_its_chord():
    """Up at full speed and down again, it leaves the line between its ends by half a step."""
    bulge = covered(drift(), 4)[1].cells[0].boxes.bulge
    assert (bulge >= 0.125).all() and (bulge <= 0.1251).all()


@pytest.mark.parametrize(
    ("gain", "growth"),
    [(lambda t: 0.4, lambda t: 0.4 * t), (lambda t: 0.4 * t - 0.2, lambda t: 0.2 * t * (t - 1))],
)
def test_the_bulge_holds_the_curve_of_a_linear_flow(gain, growth):
    game = drift(lambda s: gain(s.t) * s.x, lambda s: s.w, constants=["w"])
    start, middle, end = np.exp(growth(np.array([0, 0.5, 1])))
    assert covered(game, 1)[1].cells[0].boxes.bulge >= (start + end) / 2 - middle > 0.02


def test_the_distance_from_another_centre_counts_the_curves_of_both():
    """A bubble of weight 1 is T2 - 1, which is -2 in the middle of its step."""
    flat = host_of(np.array([0.0, 1.0]), 0)
    curved = replace(flat, bubbles=np.eye(4)[None, :1])
    assert curved.centre.values.on(Cells.at(0.5)).mean == -2
    assert 2 <= curved.around(flat.centre) <= 2.001


def test_the_bulge_allows_for_what_the_slopes_miss():
    """With no slope, the rate x is only known to lie in the host's width."""
    bench = bench_for(drift(lambda s: s.x + 1e-9 * s.w))
    steps, nothing = steps_of(bench, 4), Model.of(np.zeros((4, 1, 1)))
    relaxation = Relaxation(steps, host_of(steps.breaks, 1), {}, Slopes(nothing, nothing))
    assert (relaxation.bulge >= 0.5 / 4).all()


def test_a_host_that_is_too_small_proves_nothing():
    bench = bench_for(drift())
    cell = Cell(steps := steps_of(bench, 4))
    adviser = Adviser(bench, cell, None)
    assert cell.enclosed(host_of(steps.breaks, 1.13), adviser).boxes.high[-1] >= 1
    for width in (0.99, 1.1):  # the nodes fit in the second, but not what lies between them
        with pytest.raises(Outgrown):
            cell.enclosed(host_of(steps.breaks, width), adviser)
    with pytest.raises(ValueError, match="another mesh"):
        cell.enclosed(host_of(np.linspace(0, 1, 5) ** 2, 2), adviser)


@pytest.mark.parametrize(
    ("game", "reason"),
    [
        (lambda: drift(lambda s: pyo.log(s.x + 1.5) + s.w), "domain"),
        (lambda: drift(lambda s: 9 * s.x + s.w), "too wide"),
        (lambda: drift(lambda s: 0, lambda s: pyo.log(s.w + 0.5), constants=["w"]), "domain"),
    ],
)
def test_a_relaxation_that_cannot_be_bounded_is_refused(game, reason):
    bench = bench_for(game())
    cell, host = Cell(steps := steps_of(bench, 4)), host_of(steps.breaks, 2)
    slopes = Adviser(bench, cell, None).dynamics(steps.on_steps(host), host.on_steps)
    with pytest.raises(Unproved, match=reason):
        Relaxation(steps, host, cell.bounds, slopes)


def test_a_bound_that_the_dynamics_keep_holds_an_enclosure_together():
    """The linearisation about 0 grows twentyfold, yet x stays within 0 and 1."""
    game = drift(lambda s: 3 * s.x * (1 - s.x) * s.w, 0.5, limits={"most": lambda s: s.x <= 1})
    box = covered(game, 48)[1].hull(END)[0]
    assert -1e-9 <= box.low <= 1 / (1 + math.e**3)
    assert 1 / (1 + math.e**-3) <= box.high <= 1 + 1e-9


def test_a_cover_alone_shows_which_faces_are_never_reached():
    """x' = w takes x from 0 to at most 1, so it keeps a limit of 1.2 and not one of 0.9."""
    for most, kept in ((1.2, pytest.approx(1.2)), (0.9, math.inf)):
        bench, found = covered(drift(limits={"most": lambda s, most=most: s.x <= most}))
        assert Enclosure(bench.checker, bench.known, [], found).kept.high[0] == kept


# Cuts

TOPS = {
    "square": (lambda: drift(lambda s: 0.1 * s.x**2 + s.w), math.tan(0.1**0.5) / 0.1**0.5),
    "convex payoff": (lambda: drift(payoff=lambda s: (s.x + 0.2) ** 2), 1.44),
    "concave payoff": (lambda: drift(payoff=lambda s: -((s.x - 0.4) ** 2)), 0),
    "curved start": (lambda: drift(lambda s: 0, lambda s: s.w + s.w**2, constants=["w"]), 2),
    "ruled start": (
        lambda: drift(
            lambda s: 0,
            lambda s: s.w,
            constants=["w"],
            final_rules={"r": lambda s: s.w**3 <= 0.125},
        ),
        0.5,
    ),
    "funnel": (lambda: drift(rules={"funnel": lambda s: s.x <= 3.2 - 3 * s.t}), 0.2),
    "curved end": (
        lambda: drift(final_rules={"end": lambda s: pyo.exp(s.x) <= math.exp(0.3)}),
        0.3,
    ),
    "early wall": (
        lambda: drift(rules={"wall": lambda s: s.x <= 0 if s.t <= 0.5 else pyo.Constraint.Skip}),
        0.5,
    ),
    "slow start": (
        lambda: drift(
            rules={"slow": lambda s: s.w + s.x <= 0 if s.t <= 0.5 else pyo.Constraint.Skip}
        ),
        0.5,
    ),
    "braking": (lambda: drift(rules={"brake": lambda s: s.w + s.x <= 1}), 1 - 1 / math.e),
}


@pytest.mark.parametrize("name", TOPS)
def test_a_top_is_tight_with_good_guesses_and_true_with_bad_ones(name):
    game, truth = TOPS[name]
    bench, found = covered(game(), 16)
    random, (whole,) = np.random.default_rng(0), found.cells
    for size, level in product((0, 0.05, 0.5), (truth - 0.3, truth - 1e-3)):
        cell = whole.aimed(Target(bench.checker.payoff, len(found.steps)), ONE_SPAN)
        for _ in range(4):
            cell = cell.tightened(level, Spoilt(bench, cell, random, size))
            assert cell.tops[0] >= truth - 1e-12 and not cell.boxes.empty
        assert size or name == "concave payoff" or cell.tops[0] <= truth + 0.08


@pytest.mark.parametrize("rule", [lambda s: s.x <= 0, lambda s: s.w + s.x <= 0])
def test_a_rule_says_nothing_outside_its_window(rule):
    problem = read(drift(rules={"rule": rule}))
    for windows, truth in ((None, 0), (((0, 0.5),), 0.5)):
        bench, found = covered(
            replace(problem, rules=(replace(problem.rules[0], windows=windows),)), 16
        )
        cell = found.cells[0].aimed(Target(bench.checker.payoff, 16), ONE_SPAN)
        assert truth <= cell.tightened(-9, Adviser(bench, cell, None)).tops[0] <= truth + 0.1


def test_a_multiplier_of_the_wrong_sign_counts_as_zero():
    """It would claim that the follower must reach the boundary of its rule."""
    host, nodes = host_of(np.array([0.0, 1.0]), 1), np.ones((1, 2), int)
    rule = Majorant(nodes, np.ones((1, 1)), np.ones((1, 2)))
    for sign in (1, -1):
        kept = combined(Weights([np.array([sign])], np.array([[0, 0], [0.0, sign]])), [rule], host)
        assert kept.slopes[1].tolist() == ([-1, 1] if sign > 0 else [0, 0])
        assert kept.bound == pytest.approx(max(sign, 0))


def test_a_cut_keeps_the_replies_above_its_level_and_drops_the_others():
    """To end above 0.8, x must be above t - 0.2 all along."""
    bench, found = covered(drift(lambda s: s.w + 1e-6 * s.x**2), 8)
    cell = found.cells[0].aimed(Target(bench.checker.payoff, 8), ONE_SPAN)
    cut = cell.tightened(0.8, Spoilt(bench, cell, np.random.default_rng(0), 0))
    least = np.maximum(found.breaks - 0.2, -found.breaks)
    assert (cut.boxes.low[:, 0] <= least).all() and (cut.boxes.low[:, 0] >= least - 0.1).all()
    assert cut.tightened(-5, Adviser(bench, cut, None)).level == 0.8
    with pytest.raises(ValueError, match="another target"):
        cut.aimed(cell.target, ONE_SPAN)


def test_a_top_below_the_level_of_a_cut_is_not_claimed():
    """The boxes of the half below 0.5 are empty, but its replies do reach 0.5."""
    bench, found = covered(drift(lambda s: s.w + 1e-6 * s.x**2), 8)
    cell = found.cells[0].aimed(Target(bench.checker.payoff, 8), ONE_SPAN)
    lower, _ = cell.tightened(0.8, Adviser(bench, cell, None)).split(Split("state", 0, 8, 0.5))
    assert lower.tightened(0.8, Adviser(bench, lower, None)).tops[0] == 0.8


@pytest.mark.parametrize(
    ("target", "truth"),
    [
        (lambda x, w, t: x - 2 * (t - 0.3) ** 2, lambda t: t - 2 * (t - 0.3) ** 2),
        (lambda x, w, t: x + w**3, lambda t: t + 1),
    ],
)
def test_a_path_target_is_bounded_between_the_nodes(target, truth):
    bench, found = covered(drift(limits={"limit": lambda s: target(s.x, s.w, s.t) <= 0}), 4)
    (limit,), random = bench.checker.game.problem.limits, np.random.default_rng(0)
    exact = [truth(np.linspace(a, b, 50)).max() for a, b in pairwise(found.breaks)]
    for size in (0, 0.3):
        cell = found.cells[0].aimed(Target(limit, None), np.ones(4, bool))
        cell = cell.tightened(-9, Spoilt(bench, cell, random, size))
        assert (cell.tops >= exact).all() and (size or (cell.tops <= np.add(exact, 0.2)).all())


def test_a_path_target_allows_for_an_excursion_within_a_step():
    """The follower must be back at 0 at the only later node, yet it can be at 0.5 on the way."""
    game = drift(limits={"limit": lambda s: s.x <= 0}, final_rules={"back": lambda s: s.x <= 0})
    bench, found = covered(game, 1)
    cell = found.cells[0].aimed(Target(bench.checker.game.problem.limits[0], None), ONE_SPAN)
    assert 0.5 <= cell.tightened(-9, Adviser(bench, cell, None)).tops[0] <= 0.51


# Covers


@pytest.fixture(scope="module")
def halves():
    with np.errstate(all="ignore"):
        bench, found = covered(drift(lambda s: s.w, constants=["w"]), 4)
    return bench, found, found.cells[0].split(Split("constant", 0, 0, 0.25))


def test_cells_must_be_all_the_leaves_of_one_tree(halves):
    bench, found, (lower, upper) = halves
    quarters = upper.split(Split("constant", 0, 0, 0.5))
    assert [[*each.bounds.values()] for each in quarters] == [[(0.25, 0.5)], [(0.5, 1)]]
    assert len(Cover([lower, *quarters]).cells) == 3
    _, other = found.cells[0].split(Split("constant", 0, 0, 0.5))
    for cells in ([], [lower], [lower, lower], [lower, quarters[0]], [lower, other], quarters):
        with pytest.raises(Unproved, match="do not cover"):
            Cover(cells)
    with pytest.raises(Unproved, match="different meshes"):
        Cover([lower, replace(upper, steps=steps_of(bench, 4))])
    for split in (Split("constant", 0, 0, math.nan), Split("time", 0, 0, 1)):
        with pytest.raises(Unproved):
            lower.split(split)


def test_a_cover_needs_boxes_that_were_not_cut(halves):
    bench, _, (lower, upper) = halves
    for spoilt in (
        upper.aimed(Target(bench.checker.payoff, 4), ONE_SPAN),
        replace(upper, boxes=None),
    ):
        with pytest.raises(Unproved, match="no boxes"):
            Cover([lower, spoilt])


def test_a_summit_speaks_only_of_its_own_target(halves):
    bench, _, cells = halves
    payoff = bench.checker.payoff
    aimed = [cell.aimed(target, ONE_SPAN) for target in [Target(payoff, 4)] for cell in cells]
    summit = Summit([cell.tightened(-9, Adviser(bench, cell, None)) for cell in aimed])
    assert summit.top(payoff, END, None) == pytest.approx([1], abs=1e-6)
    assert summit.top(payoff, Cells.at(0.75), None) == np.inf
    assert summit.top(Condition("other", payoff.expression, "end"), END, None) == np.inf
    with pytest.raises(Unproved, match="different things"):
        Summit([aimed[0], cells[1].aimed(Target(payoff, 2), ONE_SPAN)])
    whole = halves[1].cells[0].aimed(Target(payoff, None), np.ones(4, bool))
    path = Summit([whole.tightened(-9, Adviser(bench, whole, None))])
    assert path.top(payoff, Cells(np.zeros(2), np.array([0.25, 0.5])), None)[1] == np.inf


def test_cells_serve_only_the_strategy_that_they_were_proved_for(halves):
    bench, found, _ = halves
    with pytest.raises(ValueError, match="do not enclose"):
        Enclosure(bench.checker, replace(bench.known), [], found)
    clocked = bench_for(
        make(1, {"x": lambda s: s.w * s.y, "y": lambda s: 1}, [0, 0], follower=UNIT)
    )
    for known in (bench.known, Known.under(clocked.checker.game, clocked.known.strategy)):
        with pytest.raises(ValueError, match="cannot move"):
            Steps(clocked.system, known, found.breaks)
