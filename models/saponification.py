"""An IDAES stirred tank, in which caustic soda splits an ester. It needs `idaes-pse`.

The leader heats the tank so that the least ester is left, and must keep it below 315 K. The
follower moves the feed's temperature.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR

import pyomo_stackelberg as ps

END = 15.0  # s
SOLUTES = {"NaOH": 3.0, "EthylAcetate": 2.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}  # mol/m3


def flowsheet() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, END], time_units=pyo.units.s)
    fs.liquid = SaponificationParameterBlock()
    fs.kinetics = SaponificationReactionParameterBlock(property_package=fs.liquid)
    fs.tank = tank = CSTR(
        property_package=fs.liquid,
        reaction_package=fs.kinetics,
        has_holdup=True,
        has_heat_transfer=True,
        has_heat_of_reaction=True,
        has_equilibrium_reactions=False,
    )
    tank.overflow = pyo.Constraint(
        fs.time, rule=lambda b, t: b.outlet.flow_vol[t] == b.inlet.flow_vol[t]
    )
    tank.inlet.flow_vol.fix(1e-3)
    tank.inlet.pressure.fix(101325)
    tank.inlet.conc_mol_comp[:, "H2O"].fix(55388)
    tank.volume[0].fix(0.008)
    tank.outlet.temperature[0].fix(303)
    for name, concentration in SOLUTES.items():
        tank.inlet.conc_mol_comp[:, name].fix(concentration)
        tank.outlet.conc_mol_comp[0, name].fix(concentration)
    return m


def build(swing: float = 2.0) -> ps.Game:
    m = flowsheet()
    tank = m.fs.tank
    tank.heat_duty.setlb(0)
    tank.heat_duty.setub(8e4)
    tank.inlet.temperature.setlb(303 - swing)
    tank.inlet.temperature.setub(303 + swing)
    tank.outlet.temperature.setub(315)
    m.ester_left = pyo.Objective(expr=tank.outlet.conc_mol_comp[END, "EthylAcetate"])
    return ps.Game(m, leader=[tank.heat_duty], follower=[tank.inlet])
