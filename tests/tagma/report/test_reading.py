import json
import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tagma import UsageError
from tests.support.run_folders import drawn, real_run

FILES = ["about.json", "result.json", "history.jsonl"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    job = {"agents": {"count": 5, "faulty": 1}, "problem": {"kind": "charging_study", "slots": 4}}
    real_run(folder := tmp_path_factory.mktemp("original") / "run", job, {"protocol.rounds": 4})
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_that_windows_saved_again_give_the_same_page(original, folder, encoding):
    for name in FILES:
        (folder / name).write_text((original / name).read_text() + "\n", encoding, newline="\r\n")
    assert drawn(folder).text == drawn(original).text


def test_a_last_line_cut_short_is_left_out_of_an_unfinished_run(folder):
    (folder / "result.json").unlink()
    os.truncate(history := folder / "history.jsonl", history.stat().st_size - 20)
    assert "Unfinished after 3 rounds" in drawn(folder).texts


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        ("result.json", '"format": 1', '"format": 2', "has format 2, and this Tagma reads 1"),
        ("result.json", '"rounds": 4', '"rounds": 9', "result.json has 9 rounds and history.jsonl 4"),
        ("result.json", '"faulty": 1', '"faulty": "one"', "faulty: Input should be a valid integer"),
        ("result.json", "{", "[" * 100_000, "not JSON"),
        ("about.json", '"format"', '"form"', "states no format"),
        ("history.jsonl", '"round":2,', '"round":2', "line 2: not JSON"),
        ("history.jsonl", '"round":3', '"round":7', "line 3: round 3 should come here"),
        ("history.jsonl", '"attempts"', '"tries"', "line 1 lacks 'attempts'"),
        ("history.jsonl", '"absent":{}', '"absent":{"eve":"silent"}', "'eve', who is not among"),
        ("history.jsonl", '"distances":[', '"distances":[1,', "each of 5 agents"),
    ],
    ids=lambda text: text[:16],
)
def test_damage_is_named_and_the_old_report_stays(folder, name, old, new, complaint):
    before = (folder / "report.html").read_bytes()
    (folder / name).write_text((folder / name).read_text().replace(old, new, 1))
    with pytest.raises(UsageError, match=complaint) as refusal:
        drawn(folder)
    assert name in str(refusal.value)
    assert (folder / "report.html").read_bytes() == before


@pytest.mark.parametrize(
    ("name", "size", "complaint"),
    [
        ("history.jsonl", 2**33, "limit"),
        ("history.jsonl", 2**26, "longer than"),
        ("result.json", 2**27, "limit"),
    ],
)
def test_files_past_a_limit_are_refused(folder, name, size, complaint):
    os.truncate(folder / name, size)
    with pytest.raises(UsageError, match=complaint):
        drawn(folder)


def test_arrays_that_do_not_fit_together_are_refused(folder):
    np.savez(folder / "details.npz", **{**np.load(folder / "details.npz"), "load": np.zeros((2, 2))})
    with pytest.raises(UsageError, match="load is missing, or does not fit"):
        drawn(folder)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=5) | st.dictionaries(st.just("agent-0") | st.text(max_size=2), inner)
    ),
    max_leaves=5,
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
@given(data=st.data())
def test_any_value_anywhere_gives_a_page_or_one_line(original, folder, name, data):
    text = (original / name).read_text()
    records = [json.loads(part) for part in (text.splitlines() if name.endswith("l") else [text])]
    records[-1][data.draw(st.sampled_from(sorted(records[-1])))] = data.draw(ANYTHING)
    (folder / name).write_text("".join(json.dumps(record) + "\n" for record in records))
    try:
        assert "Round times" in drawn(folder).texts
    except UsageError as error:
        assert name in str(error)
        assert "\n" not in str(error)
