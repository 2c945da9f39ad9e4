import numpy as np
import pytest

from roadcore.graph.polylines import smooth


def test_smoothing_takes_out_jitter_and_does_not_shrink_a_curve():
    angles = np.linspace(0, np.pi, 95)
    radii = 30 + 0.5 * (-1) ** np.arange(95)
    arc = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    assert np.hypot(*smooth(arc, 5)[25:-25].T) == pytest.approx(30, abs=0.05)
