"""The benchmarks go on where they were stopped, and never mix versions of the source."""

import numpy as np
import pytest

from benchmarks import tables
from benchmarks.store import Store


@pytest.fixture
def root(tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "game.py").write_text("size = 1")
    return tmp_path


def test_a_stopped_table_measures_only_the_rows_that_are_missing(root, monkeypatch):
    calls = []

    def measure(task, model, nfe, **options):
        calls.append((model, nfe))
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"seconds": np.int64(nfe)}

    monkeypatch.setattr(tables, "measure", measure)
    with pytest.raises(KeyboardInterrupt):
        list(tables.elements(Store(root=root)))
    rows = list(tables.elements(Store(root=root)))
    # Half of the chain's ratio had ended, and is measured again with its other half.
    assert calls[4:] == [(model, n) for model in ("spring_chain", "pendulum") for n in (40, 400)]
    assert [row["Ratio"] for row in rows] == [10, 10, 10]


@pytest.mark.parametrize("workers", [1, 2])
def test_seeds_that_have_ended_are_not_run_again(root, workers):
    assert sorted(Store(root=root).by_seed("toy", str, [1, 2], workers)) == ["1", "2"]
    assert sorted(Store(root=root).by_seed("toy", hex, range(4), workers)) == [
        *("0x0", "0x3"),
        *("1", "2"),
    ]
    assert list(Store(again=True, root=root).by_seed("toy", hex, [1], workers)) == ["0x1"]


def test_keys_that_differ_only_in_a_sign_are_kept_apart(root):
    store = Store(root=root)
    assert [store.keep(f"x {x}", lambda x=x: x) for x in (1, -1)] == [1, -1]


def test_another_source_is_measured_anew_and_stops_a_run(root):
    store = Store(root=root)
    store.keep("row", lambda: "old")
    (root / "models" / "game.py").write_text("size = 2")
    assert Store(root=root).keep("row", lambda: "new") == "new"
    with pytest.raises(SystemExit, match="source changed"):
        store.keep("next row", lambda: "mixed")
