import numpy as np
import pytest

from roadcore.evaluation.scores import label_lines, line_scores
from tests.helpers import drawn, grid_of, line


def test_scores_are_by_length():
    found = np.array([line((0, 3), (146, 3)), line((0, 50), (54, 50))])
    scores = line_scores(found, np.array([line((0, 0), (300, 0))]))
    assert list(scores.values()) == pytest.approx([0.495, 0.73, 0.418], abs=0.01)


def test_a_bump_on_a_label_is_not_a_side_road():
    label = drawn([line((0, 150), (300, 150)), line((100, 150), (100, 156)), line((200, 150), (200, 190))], 3)
    assert len(label_lines(label, grid_of(300, 300))) == 3
