"""IDAES flowsheets as they are written, against a tank's balances written out here."""

import gc
import logging

import casadi as ca
import idaes.core.util.scaling as iscale
import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, Heater
from pyomo.network import Arc

import pyomo_stackelberg as ps
from pyomo_stackelberg.errors import ModelError
from tests.read.support.model_snapshot import describe
from tests.read.support.problem_values import box_of, value_at

FLOW, VOLUME, END = 1e-3, 0.01, 10.0
FEED = {"H2O": 55388.0, "NaOH": 90.0, "EthylAcetate": 110.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}
HEAT_CAPACITY = 55388.0 * 75.327
SOLUTES = list(FEED)[1:]


def flowsheet(nfe=None):
    """A heater without holdup feeds a stirred tank."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, END], time_units=pyo.units.s)
    fs.thermo = SaponificationParameterBlock()
    fs.kinetics = SaponificationReactionParameterBlock(property_package=fs.thermo)
    fs.heater = Heater(property_package=fs.thermo, dynamic=False)
    fs.tank = CSTR(
        property_package=fs.thermo,
        reaction_package=fs.kinetics,
        has_holdup=True,
        has_heat_of_reaction=True,
        has_equilibrium_reactions=False,
    )
    fs.pipe = Arc(source=fs.heater.outlet, destination=fs.tank.inlet)
    fs.tank.overflow = pyo.Constraint(
        fs.time, rule=lambda b, t: b.outlet.flow_vol[t] == b.inlet.flow_vol[t]
    )
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    if nfe:
        pyo.TransformationFactory("dae.collocation").apply_to(m, wrt=fs.time, nfe=nfe, ncp=2)
    fs.heater.inlet.flow_vol.fix(FLOW)
    fs.heater.inlet.pressure.fix(101325)
    for name, value in FEED.items():
        fs.heater.inlet.conc_mol_comp[:, name].fix(value)
    for t in fs.time:
        fs.heater.heat_duty[t].bounds = (0, 2e4)
        fs.heater.inlet.temperature[t].bounds = (300, 304)
    fs.tank.volume[0].fix(VOLUME)
    fs.tank.outlet.temperature[0].fix(303)
    for name in SOLUTES:
        fs.tank.outlet.conc_mol_comp[0, name].fix(FEED[name])
    m.left = pyo.Objective(expr=fs.tank.outlet.conc_mol_comp[END, "EthylAcetate"])
    return m


def game_of(m, follower=None):
    heater = m.fs.heater
    return ps.Game(m, heater.heat_duty, heater.inlet.temperature if follower is None else follower)


def balances(concentrations, temperature, duty, feed_temperature):
    """The rates of the solutes' concentrations and of the temperature."""
    base, ester = concentrations[:2]
    rate = 3.132e6 * np.exp(-43000 / (8.314462618 * temperature)) * base * ester
    feed = np.array([FEED[name] for name in SOLUTES])
    solutes = FLOW / VOLUME * (feed - concentrations) + rate * np.array([-1, -1, 1, 1])
    heat = (duty / VOLUME + 49000 * rate) / HEAT_CAPACITY
    return np.append(solutes, FLOW / VOLUME * (feed_temperature - temperature) + heat)


def holdups(concentrations, temperature):
    return VOLUME * np.array([55388.0, *concentrations, HEAT_CAPACITY * (temperature - 298.15)])


def assert_tank(problem):
    concentrations = np.array([20.0, 30.0, 5.0, 7.0])
    rate = value_at(problem, problem.rate, x=holdups(concentrations, 310), u=[5e3], w=[301])
    expected = balances(concentrations, 310, 5e3, 301) * [1, 1, 1, 1, HEAT_CAPACITY]
    np.testing.assert_allclose(rate, END * VOLUME * np.append(0, expected), rtol=1e-8)
    assert box_of(problem, problem.follower).tolist() == [[300, 304]]


def scaled(m):
    logging.getLogger("idaes.core.util.scaling").setLevel(logging.ERROR)
    iscale.set_scaling_factor(m.fs.tank.control_volume.energy_holdup, 1e-5)
    iscale.calculate_scaling_factors(m)
    row = m.fs.tank.control_volume.energy_holdup_calculation[0, "Liq"]
    assert iscale.get_constraint_transform_applied_scaling_factor(row) == 1e-5
    return m


def cloned():
    m = flowsheet().clone()
    gc.collect()  # Of the original, only what the rules hold is left.
    return m


HABITS = {
    "plain": flowsheet,
    "discretised": lambda: flowsheet(3),
    "scaled": lambda: scaled(flowsheet(2)),
    "cloned": cloned,
}


@pytest.mark.parametrize("habit", HABITS)
def test_is_read_exactly_and_left_as_it_was(habit):
    m = HABITS[habit]()
    before = describe(m)
    problem = game_of(m).read()
    assert_tank(problem)
    start = holdups([FEED[name] for name in SOLUTES], 303)
    np.testing.assert_allclose(value_at(problem, problem.start), start, rtol=1e-12)
    assert problem.assumptions == ()
    assert describe(m) == before


def test_port_and_state_block_stand_for_their_free_variables():
    m = flowsheet()
    for follower in (m.fs.heater.inlet, m.fs.heater.control_volume.properties_in):
        assert_tank(game_of(m, follower).read())
    m.fs.heater.inlet.temperature.fix(302)
    with pytest.raises(ModelError, match=r"inlet is given to the follower, but all .* are fixed"):
        game_of(m, m.fs.heater.inlet)


def test_steady_start():
    m = flowsheet(2)
    tank, heater = m.fs.tank, m.fs.heater
    tank.outlet.temperature[0].unfix()
    tank.outlet.conc_mol_comp[0, :].unfix()
    m.fs.fix_initial_conditions("steady-state")
    with pytest.raises(ModelError, match="For a steady start, fix the input"):
        game_of(m)
    heater.heat_duty[0].fix(4e3)
    heater.inlet.temperature[0].fix(303)
    problem = game_of(m).read()
    _, *solutes, energy = value_at(problem, problem.start) / VOLUME
    assert min(solutes) > 0
    rates = balances(np.array(solutes), 298.15 + energy / HEAT_CAPACITY, 4e3, 303)
    np.testing.assert_allclose(rates, 0, atol=1e-7)
    assert "solved numerically" in problem.assumptions[0]


def test_a_valve_law_follows_the_positive_flow():
    m = flowsheet()
    tank = m.fs.tank
    tank.overflow.deactivate()
    tank.valve = pyo.Constraint(
        m.fs.time, rule=lambda b, t: b.outlet.flow_vol[t] ** 2 == 4e-4 * b.volume[t]
    )
    problem = game_of(m).read()
    flow = problem.outputs["fs.tank.control_volume.properties_out[:].flow_vol"]
    at_start = ca.evalf(ca.substitute(flow, problem.x, problem.start))
    assert float(at_start) == pytest.approx(np.sqrt(4e-4 * VOLUME), rel=1e-12)


def test_a_fixed_volume_is_refused_as_index_two():
    m = flowsheet()
    m.fs.tank.overflow.deactivate()
    m.fs.tank.volume.fix(VOLUME)
    with pytest.raises(ModelError, match=r"index 2 .*holdup_calculation.*determine .*flow_vol"):
        game_of(m)
