"""Whatever the optimiser proposes, the certificate says nothing false."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.certify import Status
from pyomo_stackelberg.lookups.record import user_value
from pyomo_stackelberg.problem import Piecewise
from pyomo_stackelberg.propose.evidence import Reply
from pyomo_stackelberg.propose.evidence.candidates import radau
from tests import games

# Each has the least value that is true of its certified strategy.
GAMES = {
    "speed limit": (games.speed_limit, "simultaneous", 0.75),
    "trap": (games.trap, "alternating", -1),
    "funnel": (lambda: games.funnel(0.65), "alternating", 0.2),
    "fishery": (games.fishery, "alternating", 1.2621),
    "uncertain rate": (games.CLOSED_FORMS["uncertain rate"][0], "alternating", np.exp(-0.95)),
}


@cache
def solved(name):
    build, method, _ = GAMES[name]
    return ps.solve(build(), method=method)


def certify(name, **changes):
    result = solved(name)
    record = result._record
    certificate = result._frame.certifier.certify(replace(record.proposal, **changes))
    return certificate.status, user_value(
        record.problem, certificate.proof.value if certificate.proof else np.inf
    )


def spoil(values, random, kind):
    if values is None or isinstance(values, int):
        return values
    if isinstance(values, tuple):
        return tuple(spoilt(total, random, kind) for total in values)
    if isinstance(values, Piecewise):
        return Piecewise(values.breaks, spoil(values.coefficients, random, kind))
    hit = random.random(values.shape) < 0.2
    return {
        "noise": values * np.exp(random.normal(size=values.shape)),
        "tiny": values * 1e-14,
        "huge": values * 1e14,
        "negative": np.where(hit, -values, values),
        "zero": np.where(hit, 0, values),
        "nan": np.where(hit, np.nan, values),
        "infinite": np.where(hit, np.inf, values),
        "spikes": np.where(hit, values * 1e6, values),
    }[kind]


def spoilt(plan, random, kind):
    return replace(plan, **{key: spoil(value, random, kind) for key, value in vars(plan).items()})


@pytest.mark.parametrize(
    "kind", ["noise", "tiny", "huge", "negative", "zero", "nan", "infinite", "spikes"]
)
@pytest.mark.parametrize("name", GAMES)
def test_spoilt_multipliers_never_give_a_false_value(name, kind):
    random, plans = np.random.default_rng(0), solved(name)._record.proposal.tubes
    tubes = (*(spoilt(plan, random, kind) for plan in plans[:2]), *plans[2:])
    status, value = certify(name, tubes=tubes)
    assert value >= GAMES[name][2] - 1e-6
    assert (status is Status.CERTIFIED) == np.isfinite(value)


@pytest.mark.parametrize("name", GAMES)
def test_the_unspoilt_proposal_is_certified_again(name):
    result = solved(name)
    own = {"cover": result._enclosure.cover, "summits": result._enclosure.summits}
    certificate = result._frame.certifier.certify(result._record.proposal, **own)
    assert certificate.proof.value == result.value
    assert certify(name) == (
        Status.CERTIFIED,
        pytest.approx(result.value, abs=0.003 * bool(own["cover"])),
    )


@pytest.mark.parametrize("squared", [False, True])
def test_no_multipliers_prove_a_false_limit(squared, monkeypatch):
    # One spoilt tube is too stiff to be integrated at all. The others need fewer pieces than this.
    monkeypatch.setattr(radau, "_MOST_PIECES", 4000)
    result = ps.solve(games.funnel(0.598, squared), method="alternating", nfe=10)
    proposal, random = result._record.proposal, np.random.default_rng(1)
    for kind in ("noise", "tiny", "huge", "spikes", "negative", "negative", "zero", "zero"):
        plans = tuple(spoilt(plan, random, kind) for plan in proposal.tubes[:4])
        assert not result._frame.certifier.certify(replace(proposal, tubes=plans)).certified


@pytest.mark.parametrize("scaled", [-1.001, np.nan, np.inf])
def test_a_strategy_outside_its_bounds_is_refused(scaled):
    assert certify("speed limit", strategy=Piecewise.constant([scaled])) == (
        Status.CONSTRAINT_NOT_MET,
        np.inf,
    )


@pytest.mark.parametrize("witness", [0.0, 1.0, 2.0, np.nan])
def test_no_witness_covers_a_strategy_that_empties_the_followers_set(witness):
    reply = Reply(np.zeros(0), Piecewise.constant([witness]))
    status, value = certify("trap", strategy=Piecewise.constant([-1.0]), witness=reply)
    assert status is not Status.CERTIFIED
    assert value == np.inf


def test_the_certificate_imports_neither_the_search_nor_ipopt():
    script = (
        "import sys, types, importlib.util as u;"
        "package = types.ModuleType('pyomo_stackelberg');"
        "package.__path__ = u.find_spec('pyomo_stackelberg').submodule_search_locations;"
        "sys.modules['pyomo_stackelberg'] = package;"
        "import pyomo_stackelberg.certify; print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "pyomo_stackelberg.certify.checker" in modules
    assert not [
        name
        for name in modules
        if name == "pyomo" or name.endswith((".propose", ".ipopt", ".integration"))
    ]
