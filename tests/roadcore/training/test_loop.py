import numpy as np
import torch

from roadcore.segmentation.network import RoadNet
from roadcore.segmentation.weights import read_weights
from roadcore.training import loop
from roadcore.training.augment import CropSampler
from roadcore.training.examples import from_lines
from roadcore.training.loss import road_loss
from tests.helpers import drawn, line


def test_the_loss_minds_a_false_road_only_where_the_ground_is_known():
    targets = torch.zeros(1, 5, 8, 8)
    targets[:, [1, 3], :4] = 1
    right = torch.full((1, 2, 8, 8), -5.0)
    wrong_where_known, wrong_where_unknown = right.clone(), right.clone()
    wrong_where_known[..., :4, :] = wrong_where_unknown[..., 4:, :] = 5
    assert road_loss(wrong_where_unknown, targets) == road_loss(right, targets) < road_loss(wrong_where_known, targets)


def test_training_ends_mildly_and_leaves_snapshots(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_SNAPSHOT_EVERY_STEPS", 8)
    road = drawn([line((0, 30), (64, 30))], side=64)
    example = from_lines(np.dstack([road * np.uint8(255)] * 3), road, np.ones(road.shape))
    sampler, strengths = CropSampler([[example]], [1], side=32, strength=1, seed=0), []
    schedule = loop.Schedule(minutes=60, steps=20, batch=2, finish_strength=0.5)
    loop.fit(RoadNet(), sampler, schedule, snapshots=tmp_path, progress=lambda *_: strengths.append(sampler.strength))
    assert strengths == [1] * 18 + [0.5] * 2
    assert [read_weights(file, "roadnet")[1]["steps"] for file in sorted(tmp_path.iterdir())] == [8, 16]
