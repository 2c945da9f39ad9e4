import json
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from roadcore import InputError, Run, Settings, open_run
from roadcore.conflation.changes import Change
from roadcore.conflation.stage import changes_frame
from roadcore.errors import StaleError
from roadcore.review.current import accept_all_traced, current_changes
from roadcore.review.history import Undo, read_history, record, signed
from roadcore.review.proposals import decisions_frame, read_decisions, with_decisions, with_earlier_ids
from roadcore.store.layers import write_layers
from roadcore.width.stage import with_widths
from tests.helpers import CRS, ORIGIN, decide, frame, line
from tests.release.record import invoke

ROADS, REVIEWERS = (0, 1), ("Amal", "Bea")
HALVES = [(road, half) for road in ROADS for half in (0, 1)]


def rerun(out, lines):
    """A run that proposes these lines, and takes up ids and decisions as the flow does."""
    earlier = sorted((out / "runs").glob("*"))
    changes = changes_frame([Change("new", shape, 0.8, "seen") for shape in lines], CRS)
    if earlier:
        changes = with_earlier_ids(changes, Run(earlier[-1]).layer("changes"))
    changes = with_decisions(changes, decisions_frame(read_decisions(out), CRS), np.empty(0, object))
    run = Run(out / "runs" / f"{len(earlier):03}")
    run.path.mkdir(parents=True)
    write_layers(
        run.path / "roads.gpkg",
        {"changes": with_widths(changes, Settings().width), "streets": frame([], street_id=0)},
        "",
    )
    return run


def halves_under(shape):
    middles = {(road, half): shapely.Point(ORIGIN + (50 + 100 * half, 60 * road)) for road, half in HALVES}
    return [place for place, middle in middles.items() if shape.distance(middle) < 4]


class TwoReviewers(RuleBasedStateMachine):
    """Two roads are proposed, whole or in halves. Each half must always have the newest word that was not undone."""

    @initialize()
    def start(self):
        self.out = Path(tempfile.mkdtemp())
        self.words, self.said, self.touched, self.stored = {}, {}, [], ()
        self.run_again((False, True), 0)
        self.views = dict.fromkeys(REVIEWERS, (0, {}, self.run, current_changes(self.run)))

    def teardown(self):
        shutil.rmtree(self.out)

    @rule(is_split=st.tuples(st.booleans(), st.booleans()), shift=st.sampled_from([0, 1.5, -1]))
    def run_again(self, is_split, shift):
        spans = [(road, span) for road in ROADS for span in ([(0, 100), (100, 200)] if is_split[road] else [(0, 200)])]
        self.run = rerun(self.out, [line(*((x, 60 * road + shift) for x in span)) for road, span in spans])

    @rule(who=st.sampled_from(REVIEWERS))
    def refresh(self, who):
        self.views[who] = (len(self.touched), dict(self.words), self.run, current_changes(self.run))

    @rule(
        who=st.sampled_from(REVIEWERS),
        pick=st.integers(0, 3),
        status=st.sampled_from(["accepted", "rejected", "unsure", "open"]),
    )
    def say(self, who, pick, status):
        seen, words_seen, run, changes = self.views[who]
        change = changes.iloc[pick % len(changes)]
        halves = halves_under(change.geometry)
        # A word that was said and undone meanwhile, or undone and said again in its place, is no change.
        then, now = (
            [[self.said[number] for number, word in words.items() if half in word[1]] for half in halves]
            for words in (words_seen, self.words)
        )
        if then != now:
            with pytest.raises(StaleError):
                decide(run, change["change_id"], status, signed(who), seen)
        else:
            entry = decide(run, change["change_id"], status, signed(who), seen)
            self.words[entry.number], self.said[entry.number] = (who, halves, status), entry.action.model_dump_json()
            self.touched.append(halves)
        self.refresh(who)

    @precondition(lambda self: self.words)
    @rule(who=st.sampled_from(REVIEWERS))
    def undo(self, who):
        if own := [number for number, word in self.words.items() if word[0] == who]:
            record(self.out, [Undo(of=own[-1])], signed(who))
            self.touched.append(self.words.pop(own[-1])[1])

    @invariant()
    def every_half_has_its_newest_word(self):
        expected = dict.fromkeys(HALVES, "open") | {
            h: status for _, halves, status in self.words.values() for h in halves
        }
        changes = current_changes(self.run)
        assert changes["change_id"].is_unique
        assert sorted((h, row.status) for row in changes.itertuples() for h in halves_under(row.geometry)) == sorted(
            expected.items()
        )

    @invariant()
    def the_history_only_grows(self):
        history = read_history(self.out).history
        assert (history[: len(self.stored)], len(history)) == (self.stored, len(self.touched))
        self.stored = history


TestTwoReviewers = pytest.mark.slow(TwoReviewers.TestCase)
TestTwoReviewers.settings = settings(max_examples=10, stateful_step_count=16)


def test_a_word_that_is_undone_and_repeated_over_a_newer_one_is_a_change(tmp_path):
    run = rerun(tmp_path, [line((0, 0), (200, 0)), line((0, 60), (200, 60))])
    road, other = current_changes(run)["change_id"]
    first, second = (decide(run, change, "accepted") for change in (road, other))
    seen = decide(run, road, "rejected").number
    record(tmp_path, [Undo(of=first.number), Undo(of=second.number), first.action, second.action])
    with pytest.raises(StaleError):
        decide(run, road, "unsure", signed("Amal"), seen)
    decide(run, other, "unsure", signed("Amal"), seen)


def test_the_halves_of_a_split_proposal_are_decided_apart(tmp_path):
    rerun(tmp_path, [line((0, 0), (200, 0))])
    halves = [line((0, 0), (100, 0)), line((100, 0), (200, 0))]
    run = rerun(tmp_path, halves)
    for change, status in zip(current_changes(run)["change_id"], ("accepted", "rejected"), strict=True):
        decide(run, change, status)
    for lines in (halves, [line((0, 1), (200, 1))]):
        changes = rerun(tmp_path, lines).layer("changes")
        assert {row.status: round(row.length_m, -1) for row in changes.itertuples()} == {
            "accepted": 100,
            "rejected": 100,
        }


def test_a_traced_road_and_the_proposal_under_it_keep_their_own_decisions(tmp_path):
    proposal = [line((0, 0), (200, 0))]
    run = rerun(tmp_path, proposal)
    decide(run, current_changes(run)["change_id"][0], "rejected")
    (traced,) = accept_all_traced(run, [(line((0, 1), (200, 1)), 6.0)], CRS)
    assert current_changes(run)[["source", "status"]].to_numpy().tolist() == [["traced", "accepted"]]
    decide(run, traced.change_id, "open")
    assert rerun(tmp_path, proposal).layer("changes")["status"].tolist() == ["rejected"]


def test_a_road_that_is_traced_twice_is_one_road(tmp_path):
    run = rerun(tmp_path, [])
    accept_all_traced(run, [(line((0, 0), (200, 0)), 6.0), (line((60, 2), (300, 2)), 6.0)], CRS)
    assert current_changes(run).length.sum() == pytest.approx(300, abs=3)


def test_released_decisions_become_the_first_entries_of_the_history(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[2] / "release/e0a523c/town.zip") as archive:
        archive.extractall(tmp_path)
    released = json.loads((tmp_path / "decisions.json").read_bytes())["decisions"]
    run, first = open_run(max((tmp_path / "runs").iterdir())), released[0]
    invoke("review", run.path, "--unsure", first["change_id"], "--who", "Amal", "--comment", "under trees")
    assert "under trees" in invoke("review", run.path, "--history")
    assert read_decisions(tmp_path)[first["change_id"]].status == "unsure"
    invoke("review", run.path, "--take-back", len(released) + 1)
    stored = json.loads((tmp_path / "decisions.json").read_bytes())
    standing = {change: verdict.status for change, verdict in read_decisions(tmp_path).items()}
    assert (stored["format_version"], standing) == (4, {own["change_id"]: own["status"] for own in released})
    assert [entry["who"] for entry in stored["history"][:-1]] == ["", "", "", "Amal"]


def test_an_entry_is_taken_back_once_and_a_batch_is_stored_whole_or_not_at_all(tmp_path):
    run = rerun(tmp_path, [line((0, 0), (200, 0))])
    decide(run, current_changes(run)["change_id"][0], "rejected")
    with pytest.raises(InputError, match="Entry 7 is no decision"):
        record(tmp_path, [Undo(of=1), Undo(of=7)])
    assert read_history(tmp_path).last == 1
    record(tmp_path, [Undo(of=1)])
    with pytest.raises(StaleError, match="already"):
        record(tmp_path, [Undo(of=1)])
