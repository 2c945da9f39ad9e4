import pytest

from data_contracts import check, judge


@pytest.fixture(autouse=True)
def _real_judge(monkeypatch):
    """The contracts' own tests are judged by Great Expectations, and never by its stand-in."""
    monkeypatch.setattr(check, "check_table", judge.check_table)
