from functools import partial

import numpy as np
import pytest
import torch

from roadcore.segmentation.network import RoadNet, conv_unit
from roadcore.segmentation.weights import read_weights
from roadcore.training import loop
from roadcore.training.augment import CropSampler
from roadcore.training.examples import from_lines
from roadcore.training.loop import backpropagation, road_loss
from roadcore.training.optimisers import Optimisers
from tests.helpers import drawn, line


def one_road_sampler():
    road = drawn([line((0, 30), (64, 30))], side=64)
    example = from_lines(np.dstack([road * np.uint8(255)] * 3), road, np.ones(road.shape))
    return CropSampler([[example]], [1], side=32, strength=1, seed=0)


def test_the_loss_minds_a_false_road_only_where_the_ground_is_known():
    targets = torch.zeros(1, 5, 8, 8)
    targets[:, [1, 3], :4] = 1
    right = torch.full((1, 2, 8, 8), -5.0)
    wrong_where_known, wrong_where_unknown = right.clone(), right.clone()
    wrong_where_known[..., :4, :] = wrong_where_unknown[..., 4:, :] = 5
    assert road_loss(wrong_where_unknown, targets) == road_loss(right, targets) < road_loss(wrong_where_known, targets)


def test_training_ends_mildly_and_leaves_snapshots(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_SNAPSHOT_EVERY_STEPS", 8)
    sampler, strengths = one_road_sampler(), []
    schedule = loop.Schedule(minutes=60, steps=20, batch=2, finish_strength=0.5)
    loop.fit(RoadNet(), sampler, schedule, snapshots=tmp_path, progress=lambda *_: strengths.append(sampler.strength))
    assert strengths == [1] * 18 + [0.5] * 2
    assert [read_weights(file, "roadnet")[1]["steps"] for file in sorted(tmp_path.iterdir())] == [8, 16]


def test_trained_as_it_is_run_the_network_keeps_its_encoders_norms_and_ends_on_wide_crops(monkeypatch):
    monkeypatch.setattr(loop, "_WIDE_SIDE_PX", 48)
    net, sampler, seen = RoadNet(), one_road_sampler(), []
    encoder_norm, decoder_norm = net.blocks[-1].project[1], net.squeeze[1]

    def note(*_):
        seen.append((sampler.side, int(encoder_norm.num_batches_tracked), int(decoder_norm.num_batches_tracked)))

    loop.fit(net, sampler, loop.Schedule(minutes=60, steps=8, batch=2, trains_as_run=True), progress=note)
    assert seen == [(32, 0, step) for step in range(1, 7)] + [(48, 0, 6)] * 2
    assert (encoder_norm.weight != 1).any()


@pytest.mark.parametrize("fine_tunes", [False, True])
def test_fine_tuning_keeps_the_statistics_of_the_batch_norms(fine_tunes):
    schedule = loop.Schedule(minutes=60, steps=2, batch=2, fine_tunes=fine_tunes)
    tuned, _ = loop.fit(RoadNet(), one_road_sampler(), schedule)
    assert (tuned.blocks[-1].project[1].running_var == 1).all() == fine_tunes
    assert (tuned.squeeze[1].running_var == 1).all() == fine_tunes


def test_with_noisy_labels_a_label_that_is_surely_wrong_hardly_pulls():
    targets = torch.ones(1, 5, 8, 8)

    def pull(logit, **options):
        logits = torch.full((1, 2, 8, 8), logit, requires_grad=True)
        road_loss(logits, targets, **options).backward()
        return -logits.grad.sum()

    assert 0 < pull(-9.0, noisy_labels=True) < 0.05 * pull(-9.0)
    assert pull(-1.0, noisy_labels=True) > 0.9 * pull(-1.0)


def test_muon_moves_a_layer_as_far_in_its_faint_directions_as_in_its_strong_ones():
    net = RoadNet()
    optimisers, filters = Optimisers(net, "muon"), net.squeeze[0].weight
    for parameter in net.parameters():
        parameter.grad = torch.zeros_like(parameter)
    generator = torch.Generator().manual_seed(0)
    filters.grad = torch.randn(filters.shape, generator=generator) * torch.logspace(0, -1, 80)[:, None, None, None]
    before = filters.detach().clone()
    optimisers.descend(rate=0.01)
    step = (filters.detach() - before).flatten(1)
    sizes = torch.linalg.svdvals(step)
    assert sizes.max() < 2 * sizes.min()
    assert step.square().mean().sqrt() == pytest.approx(0.2 * 0.01, rel=0.2)
    assert (step * filters.grad.flatten(1)).sum() < 0


def test_batches_side_by_side_give_the_mean_of_their_gradients():
    net, threads = RoadNet(), torch.get_num_threads()
    batch_loss = partial(loop._batch_loss, size=2, noisy_labels=False)
    with backpropagation(net, one_road_sampler(), batches=2) as backpropagate:
        net.eval()
        net.up2.mix[0][1].running_mean -= 2
        loss = backpropagate(batch_loss)
    together = net.head.weight.grad
    net.zero_grad()
    sampler = one_road_sampler()
    first, second = (batch_loss(net, own) for own in (sampler.forked(), sampler))
    ((first + second) / 2).backward()
    assert first != second
    assert loss == pytest.approx((first + second).item() / 2, rel=1e-3)
    assert torch.allclose(together, net.head.weight.grad, rtol=0.02, atol=1e-5)
    assert torch.get_num_threads() == threads


def test_a_fixed_norm_that_is_folded_in_gives_the_same():
    unit, generator = conv_unit(4, 4, stride=2, groups=2, dilation=2).eval(), torch.Generator().manual_seed(0)
    for values in (unit[1].weight, unit[1].bias, unit[1].running_mean, unit[1].running_var):
        values.data.uniform_(0.1, 2, generator=generator)
    image = torch.randn(1, 4, 9, 9, generator=generator)
    assert torch.allclose(unit(image), torch.nn.Sequential(*unit)(image), atol=1e-5)
