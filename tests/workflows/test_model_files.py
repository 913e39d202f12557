import sys

import pytest

from pyomo_stackelberg.errors import ModelError
from pyomo_stackelberg.workflows.model_files import build_game

SOURCE = "from pyomo_stackelberg.models.paper import build  # Ångström\n"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_wide_file_is_refused_by_its_encoding(tmp_path, encoding):
    (path := tmp_path / "model.py").write_text(SOURCE, encoding)
    with pytest.raises(ModelError, match=f"encoded as {encoding[:6].upper()}. Save it as UTF-8"):
        build_game(str(path))
    path.write_text(SOURCE, "utf-8-sig")
    assert build_game(str(path)).states


def test_flowsheet_without_idaes_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "pyomo_stackelberg.models.saponification", raising=False)
    monkeypatch.setitem(sys.modules, "idaes.core", None)
    with pytest.raises(ModelError, match=r"saponification needs IDAES.*\[idaes\]"):
        build_game("saponification")
