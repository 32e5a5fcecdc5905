import pytest
import tomli_w

from tagma import UsageError
from tagma.sweep.grid import cells_of, parse_axes
from tagma.sweep.journal import journal_in
from tagma.sweep.score import Score
from tests.support.run_folders import QUADRATICS


@pytest.fixture
def job(tmp_path):
    (tmp_path / "costs.py").write_text("from tests.support.quadratics import make\n")
    (path := tmp_path / "job.toml").write_text(
        tomli_w.dumps({**QUADRATICS, "local": {"objective": "costs.py:make"}})
    )
    return path


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("alie, nan,nnm+median,alie,", ["alie", "nan", "nnm+median"]),
        ("nan", ["nan"]),
        ("0..2,7", [0, 1, 2, 7]),
        ("0.5,1e-3,true", [0.5, 0.001, True]),
        ('[1, 2],["a,b"]', [[1, 2], ["a,b"]]),
        ('{name = "ipm", scale = 2},{name = "none"}', [{"name": "ipm", "scale": 2}, {"name": "none"}]),
    ],
)
def test_values_are_read_as_people_type_them(text, values):
    assert parse_axes([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize(
    ("vary", "complaint"),
    [
        ([], "nothing to vary"),
        (["seed"], "gives no values"),
        (["seed=1", "seed=2"], "twice"),
        (["seed=0..999999999999"], "limit is 20,000"),
        (["seed=1..200", "agents.count=1..200"], "40,000 cells"),
        (["protocol.agregator=mean,median"], "Did you mean aggregator"),
        (["attack.name=ipm,sing_flip"], "attack.name=sing_flip.*Did you mean sign_flip"),
        (["agents.faulty=1,6"], "no cell can run with agents.faulty=6"),
        (["protocol.rounds=1,2"], "both --set and --vary"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(job, vary, complaint):
    with pytest.raises(UsageError, match=complaint):
        cells_of(job, {"protocol.rounds": 3}, parse_axes(vary))


def test_a_cell_is_known_by_its_settings_and_the_content_of_its_files(job):
    def keys(*vary, **fixed):
        return {cell.key for cell in cells_of(job, fixed, parse_axes(vary))}

    before = keys("seed=0,1", "attack.value=5")
    assert len(before) == 2
    assert before < keys("attack.value=5,6", "seed=0..2")
    assert not before & keys("seed=0,1", "attack.value=5", **{"protocol.rounds": 3})
    with job.with_name("costs.py").open("a") as costs:
        costs.write("# edited\n")
    assert not before & keys("seed=0,1", "attack.value=5")


def test_the_journal_survives_a_line_cut_short_and_admits_one_sweep(tmp_path):
    first, second = Score("completed", {"gap": 0.1 + 0.2}), Score("diverged", {"gap": None}, "grew")
    with journal_in(tmp_path, overwrite=False) as journal:
        journal.record("a", first)
        with pytest.raises(UsageError, match="another sweep"), journal_in(tmp_path, overwrite=True):
            pass
    with (tmp_path / "cells.jsonl").open("a") as file:
        file.write('{"format": 1, "ce')
    with journal_in(tmp_path, overwrite=False) as journal:
        journal.record("b", second)
    with journal_in(tmp_path, overwrite=False) as journal:
        assert journal.scores == {"a": first, "b": second}
    with journal_in(tmp_path, overwrite=True) as journal:
        assert journal.scores == {}


@pytest.mark.parametrize(
    ("line", "complaint"), [("[1]", "line 1, is damaged"), ('{"format": 2}', "format 2")]
)
def test_a_journal_that_cannot_be_read_is_left_alone(tmp_path, line, complaint):
    (path := tmp_path / "cells.jsonl").write_text(f"{line}\nrest")
    with pytest.raises(UsageError, match=complaint), journal_in(tmp_path, overwrite=False):
        pass
    assert path.read_text() == f"{line}\nrest"
