import io

import pyomo.environ as pyo


def describe(m):
    """Everything about a model that reading might change."""
    text = io.StringIO()
    m.pprint(ostream=text)
    members = [id(data) for data in m.component_data_objects((pyo.Var, pyo.Constraint))]
    return text.getvalue(), members, [sorted(vars(item)) for item in m.component_objects()]
