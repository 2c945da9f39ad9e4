from roadcore.metrics.lines import label_lines
from tests.helpers import drawn, grid_of, line


def test_a_bump_on_a_label_is_not_a_side_road():
    label = drawn([line((0, 150), (300, 150)), line((100, 150), (100, 156)), line((200, 150), (200, 190))], 3)
    assert len(label_lines(label, grid_of(300, 300))) == 3
