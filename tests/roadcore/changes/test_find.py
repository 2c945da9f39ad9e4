import numpy as np
import pandas as pd

from roadcore.changes.find import find_changes
from roadcore.settings import Changes
from tests.helpers import drawn, evidence_of, frame, line

MAIN, LONG, SHORT = line((0, 150), (300, 150)), line((80, 150), (80, 10)), line((200, 150), (200, 110))


def ways(lines, highway):
    return frame(lines, highway=highway, tunnel=None, width_m=7.0, osm_id=pd.array(range(len(lines)), "Int64"))


def new_lengths(detected, service=(), **settings):
    streets, others = ways([MAIN], "residential"), ways(service, "service")
    evidence = evidence_of(drawn([MAIN, *detected]))
    changes = find_changes(np.array([MAIN, *detected]), streets, others, evidence, Changes(**settings))
    return [round(change.line.length, -1) for change in changes]


def test_proposals_come_surest_first_and_from_the_least_confidence():
    assert new_lengths([SHORT, LONG]) == [140, 40]
    assert new_lengths([SHORT, LONG], propose_from=0.6) == [140]


def test_ways_that_cross_a_road_do_not_explain_it():
    assert new_lengths([LONG], service=[line((0, y), (300, y)) for y in range(10, 150, 10)]) == [140]


def test_a_short_island_is_never_proposed():
    assert new_lengths([line((100, 60), (120, 60)), line((100, 30), (130, 30))], propose_from=0) == [30]
