"""The paper's problem (26) written directly in CasADi, and started cold.

This is the most reliable form that we know: the ellipsoid as Q = rho * Sigma, which is not
singular at the start; a forward tube that the follower's constraint clips directly, and cuts once
more at T; bounded and lightly penalised multipliers; and a start that satisfies the ODEs.
The value is that of the collocated tube, which need not be a true bound.
"""

from __future__ import annotations

import time

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.peers import games
from benchmarks.peers.games import LinearGame
from benchmarks.peers.report import PeerReport

ALPHA_FLOOR = 0.01
PENALTY = 1e-4
START_ALPHA, START_BETA = 1.0, 0.1


def solve_paper(*, time_limit: float, nfe: int = 20, ncp: int = 3) -> PeerReport:
    """The paper's game."""
    return solve(games.paper(), time_limit=time_limit, nfe=nfe, ncp=ncp)


def solve_chain(
    states: int, *, time_limit: float, T: float = 5.0, nfe: int = 40, ncp: int = 3
) -> PeerReport:
    """The spring chain."""
    return solve(games.spring_chain(states, T), time_limit=time_limit, nfe=nfe, ncp=ncp)


def solve(game: LinearGame, *, time_limit: float, nfe: int, ncp: int) -> PeerReport:
    """Collocate with `ncp` Radau points on `nfe` elements; all inputs are constant on each.

    The time limit is checked between IPOPT's iterations. Setting up derivatives cannot be stopped.
    """
    started = time.monotonic()
    problem = _Collocated(game, nfe, ncp)
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-6,
        "max_iter": 100_000,
        "honor_original_bounds": "yes",
        "mumps_permuting_scaling": 0,
        # METIS is three times faster than QAMD from 8 states up, and slower below that.
        "mumps_pivot_order": 5 if len(game.c) >= 8 else 6,
    }
    timer = _Timer(started + time_limit)
    settings = {"ipopt": options, "iteration_callback": timer, "print_time": False}
    settings |= {"show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    solver = ca.nlpsol("game", "ipopt", problem.nlp, settings)
    value, strategy = problem.read(solver(**problem.arguments)["x"])
    stats = solver.stats()
    status = stats["return_status"].replace("User_Requested_Stop", "Out_Of_Time")
    return PeerReport(
        value=float(value) if stats["success"] else None,
        converged=stats["success"],
        message=f"{status.replace('_', ' ').capitalize()} after {stats['iter_count']} iterations",
        seconds=time.monotonic() - started,
        breaks=np.linspace(0, game.T, nfe + 1).tolist(),
        values=strategy.nonzeros(),
    )


class _Timer(ca.Callback):
    """Stops IPOPT at a deadline. Its own limit would leave out the time of the set-up."""

    def __init__(self, deadline: float) -> None:
        super().__init__()
        self._deadline = deadline
        self.construct("timer", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: object) -> list[int]:
        return [int(time.monotonic() > self._deadline)]


class _Equations:
    """The equations at one time, in y = (x, q, rho, upper triangle of Sigma).

    The inputs are w = (u1, u2, alpha, beta); x and u2 are the auxiliary state and its input.
    """

    def __init__(self, game: LinearGame) -> None:
        n = len(game.c)
        x, q, rho = ca.SX.sym("x", n), ca.SX.sym("q", n), ca.SX.sym("rho")
        triangle = ca.SX.sym("Sigma", ca.Sparsity.upper(n))
        Sigma, y = ca.triu2symm(triangle), ca.vertcat(x, q, rho, triangle.nz[:])
        w = ca.SX.sym("w", 4)
        u1, u2, alpha, beta = ca.vertsplit(w)
        s, G = ca.SX.sym("s", n), ca.SX.sym("G", _sparse(game.follower_set(0.0)[1]).sparsity())
        A, b1, b2, c = (_sparse(matrix) for matrix in (game.A, game.b1, game.b2, game.c))
        v, r = np.mean(game.u2_bounds), np.ptp(game.u2_bounds) / 2
        p, g = G @ (q - s), ca.bilin(G, q - s, q - s) - 1

        dSigma = A @ Sigma + Sigma @ A.T + r * (b2 @ b2.T) / alpha - beta * (Sigma @ G @ Sigma)
        dy = ca.vertcat(
            A @ x + b1 * u1 + b2 * u2,
            A @ q + b1 * u1 + b2 * v - beta * (Sigma @ p),
            r * alpha - beta * g,
            ca.project(dSigma, triangle.sparsity()).nz[:],
        )
        self.rates = ca.Function("rates", [y, w, s, G], [ca.densify(dy)])

        limits = [ca.bilin(G, x - s, x - s) - 1]
        if np.isfinite(game.state_limit):
            limits += [
                rho * ca.diag(Sigma) - (game.state_limit + side * q) ** 2 for side in (1, -1)
            ]
        self.limits = ca.Function("limits", [y, s, G], [ca.vertcat(*limits)])

        # The cut at T, by Woodbury's identity on the few states that the constraint involves.
        b, involved = ca.SX.sym("b"), sorted(set(G.row()))
        columns, block = Sigma[:, involved], G[involved, involved]
        inner = ca.SX.eye(len(involved)) + b * (block @ Sigma[involved, involved])
        Sigma_cut = Sigma - b * (columns @ ca.solve(inner, block @ columns.T))
        centre = ca.dot(c, q - b * (Sigma_cut @ p))
        rho_cut, width = rho - b * g + b**2 * ca.bilin(Sigma_cut, p, p), (c.T @ Sigma_cut @ c)
        # The smooth form has the same minimum, and fixes the free scale of (rho, Sigma).
        smooth, support = centre + (rho_cut + width) / 2, centre + ca.sqrt(rho_cut * width)
        self.payoff = ca.Function("payoff", [y, b, s, G], [smooth, support, rho_cut])

        limit = game.state_limit
        rows, cols = triangle.sparsity().get_triplet()
        diagonal = np.where(np.equal(rows, cols), 0.0, -np.inf)
        self.lower = np.concatenate([np.full(n, -np.inf), np.full(n, -limit), [0.0], diagonal])
        self.upper = np.full(y.numel(), np.inf)
        self.upper[n : 2 * n] = limit


class _Collocated:
    """The NLP, the arguments of its solver, and `read` for the value and the strategy."""

    def __init__(self, game: LinearGame, nfe: int, ncp: int) -> None:
        equations, h = _Equations(game), game.T / nfe
        points = ca.collocation_points(ncp, "radau")
        slopes = ca.collocation_coeff(points)[0]
        times = np.add.outer(h * np.arange(nfe), h * np.array(points)).ravel()
        y = ca.SX.sym("y", len(equations.lower), nfe * ncp)
        w, b = ca.SX.sym("w", 4, nfe), ca.SX.sym("b")

        defects, limits, y_left = [], [], ca.SX.zeros(y.size1())
        for element in range(nfe):
            own = range(element * ncp, (element + 1) * ncp)
            h_dy = ca.horzcat(y_left, y[:, list(own)]) @ slopes
            for j, k in enumerate(own):
                s, G = game.follower_set(times[k])
                defects.append(h_dy[:, j] - h * equations.rates(y[:, k], w[:, element], s, G))
                limits.append(equations.limits(y[:, k], s, G))
            y_left = y[:, own[-1]]
        smooth, support, rho_cut = equations.payoff(y_left, b, *game.follower_set(game.T))
        equalities, inequalities = ca.vertcat(*defects), ca.vertcat(*limits, -rho_cut)

        unknowns = ca.veccat(y, w, b)
        cost = smooth + PENALTY * (h * ca.sumsqr(w[2:, :]) + b**2)
        self.nlp = {"x": unknowns, "f": cost, "g": ca.vertcat(equalities, inequalities)}
        self.read = ca.Function("read", [unknowns], [support, w[0, :]])

        def stack(y_values: np.ndarray, w_values: list[float], b_value: float) -> np.ndarray:
            at_all_times = np.broadcast_to(y_values, (len(times), y.size1()))
            return np.concatenate([at_all_times.ravel(), np.tile(w_values, nfe), [b_value]])

        (u1_low, u1_high), (u2_low, u2_high) = game.u1_bounds, game.u2_bounds
        w_start = [(u1_low + u1_high) / 2, (u2_low + u2_high) / 2, START_ALPHA, START_BETA]
        self.arguments = {
            "x0": stack(_simulate(game, equations, w_start, times), w_start, START_BETA),
            "lbx": stack(equations.lower, [u1_low, u2_low, ALPHA_FLOOR, 0.0], 0.0),
            "ubx": stack(equations.upper, [u1_high, u2_high, np.inf, 2 / h], np.inf),
            "lbg": np.repeat([0.0, -np.inf], [equalities.numel(), inequalities.numel()]),
            "ubg": 0.0,
        }


def _simulate(
    game: LinearGame, equations: _Equations, w: list[float], times: np.ndarray
) -> np.ndarray:
    def rates(t: float, y: np.ndarray) -> list[float]:
        return equations.rates(y, w, *game.follower_set(t)).nonzeros()

    start = np.zeros(len(equations.lower))
    return solve_ivp(rates, (0, times[-1]), start, t_eval=times, rtol=1e-6, atol=1e-9).y.T


def _sparse(matrix: np.ndarray) -> ca.DM:
    return ca.sparsify(ca.DM(matrix))
