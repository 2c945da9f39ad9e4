import pytest

from data_contracts import expectations, judge
from data_contracts.facts import FACTS
from data_contracts.outputs import read_outputs


@pytest.mark.slow
def test_the_other_process_judges_as_this_one_does_and_its_death_changes_nothing(town_run, monkeypatch):
    table = FACTS["streets"](read_outputs(town_run))
    table.loc[table.index[3], "width_m"] = -1
    here = expectations.check_table("streets", table)
    assert [verdict.rows for verdict in here if not verdict.passed] == [("fid 4",)]
    with judge.judging_aside():
        with monkeypatch.context() as patch:
            patch.delattr(expectations, "check_table")
            assert judge.check_table("streets", table) == here
        judge._helpers[0].kill()
        assert [judge.check_table("streets", table) for _ in range(2)] == [here, here]
