import numpy as np
import pytest

from tagma_core.errors import RunError
from tagma_core.outcome import Outcome, Sheet


def test_a_sheet_that_cannot_be_written_fails_the_run_and_leaves_no_result(tmp_path):
    outcome = Outcome(np.zeros(1), sheets={"schedule.csv": Sheet(["vehicle", "kw"], [["=Zoé", 1.5]])})
    (sheet := tmp_path / "schedule.csv").mkdir()
    with pytest.raises(RunError, match="cannot write"):
        outcome.write(tmp_path, outcome.summary())
    assert not (tmp_path / "result.json").exists()
    sheet.rmdir()
    outcome.write(tmp_path, outcome.summary())
    assert sheet.read_bytes() == "vehicle,kw\n'=Zoé,1.5\n".encode()
