"""Width classes from a ring and intensity descriptor, a CNN and graph cuts (Luo et al. 2018).

Rings around a point on a road are all road until they reach its edges, so the grey levels in each ring tell the
width (section 2.1). A small CNN turns them into the chance of each width class (section 2.2), and graph cuts make
neighbouring points agree (section 2.3). The CNN here has no response normalisation.

As in the paper, the network is trained on samples of the imagery that it will measure. The paper's samples are labelled
by people. These are model-labelled: they are the roads whose kerbs the cross-section network is surest of.
"""

import copy
from functools import cache

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow
from torch import nn

from roadcore.arrays import Array
from roadcore.segmentation.weights import SHIPPED, load_into
from roadcore.sources.imagery.scene import Scene
from roadcore.width import cross_section
from roadcore.width.estimates import RoadWidth
from roadcore.width.strips import OFFSETS, ROWS, Strips, image_strips

_CLASS_LIMITS_M = np.array([3.5, 5, 6.5, 8, 10, 13, 20])
CLASS_WIDTHS = np.array([2.9, 4.2, 5.7, 7.2, 9.0, 11.4, 15.5, 24.0])
"""The usual width of each class, in metres."""
STEP_M = 3.0
"""How far apart the points along a road are."""
_SMOOTHING = 0.3
"""Alpha in Eq. 7, for which the paper gives 0.1 to 1."""
_NEIGHBOURS = 12
_LEVEL_LIMITS = np.array([-1.2, -0.6, -0.25, 0.25, 0.5, 0.9, 1.5])
"""Between the levels: how much darker or lighter than the road a pixel is, in units of the patch's contrast."""
_LEAST_CONTRAST, _HUE_WEIGHT = 6, 2
_OWN = np.abs(OFFSETS) < 1.6
_RINGS = _LEVELS = 8
_RADII = np.hypot(*np.meshgrid(OFFSETS, np.arange(ROWS) - (ROWS - 1) / 2))
_RING = (_RADII / (ROWS / 2) * _RINGS).astype(int)
"""The ring of each pixel of a strip. Each is 1.5 m wide, and the last touches the strip's ends."""
_UNITS = 10_000
"""SciPy's capacities are whole numbers, so costs are counted in ten-thousandths."""
_MOST_STRIPS, _FEWEST_ROADS = 3000, 8
_SURE_SPREAD = 0.25
_STEPS, _BATCH, _RATE = 150, 64, 1e-3


def describe(rgb: Array) -> Array:
    """Return the share of each ring's pixels at each level (Eq. 1, from 0 to 1), as (strip, 1, ring, level).

    The paper's levels are of grey, which ties a model to one camera and one paving. These are differences from the
    road's own colour.

    On a dark road 6 m wide, the first ring is all dark and the last is mostly bright:

    >>> grey = np.where(np.abs(OFFSETS) < 3, 0, 255)
    >>> rings = describe(np.broadcast_to(grey[:, None], (1, ROWS, len(grey), 3)))[0, 0]
    >>> rings[0].argmax().item(), rings[-1].argmax().item()
    (3, 7)
    """
    inside = _RING < _RINGS
    own = np.median(rgb[:, :, _OWN].reshape(len(rgb), -1, 3), axis=1).astype(np.float32)
    difference = rgb[:, inside] - own[:, None]
    lighter = difference @ np.full(3, 1 / 3, np.float32)
    hue = np.abs(difference[..., 0] - lighter) + np.abs(difference[..., 2] - lighter)
    contrast = lighter.std(1, keepdims=True) + _LEAST_CONTRAST
    level = np.digitize(np.copysign(np.abs(lighter) + _HUE_WEIGHT / 2 * hue, lighter) / contrast, _LEVEL_LIMITS)
    strip = np.arange(len(rgb))[:, None]
    cell = (strip * _RINGS + _RING[inside]) * _LEVELS + level
    counts = np.bincount(cell.ravel(), minlength=len(rgb) * _RINGS * _LEVELS).reshape(-1, 1, _RINGS, _LEVELS)
    return np.asarray(counts / counts.sum(-1, keepdims=True), np.float32)


def ring_network() -> nn.Sequential:
    """Return the untrained network: three 5 by 5 convolutions and one dense layer."""
    layers: list[nn.Module] = []
    for cin, cout in ((1, 32), (32, 32), (32, 64)):
        layers += [nn.Conv2d(cin, cout, 5, padding=2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(64, len(CLASS_WIDTHS)))


def width_class(widths: Array) -> Array:
    """Return the class of each width."""
    return np.asarray(np.digitize(widths, _CLASS_LIMITS_M))


@cache
def shipped_network() -> nn.Module:
    """Return the network as it was trained on our own samples."""
    net = ring_network()
    load_into(net, SHIPPED / "ring_descriptor.safetensors", "ring_descriptor")
    return net.eval()


def class_probabilities(rgb: Array, net: nn.Module | None = None) -> Array:
    """Return each strip's probability of each width class."""
    with torch.inference_mode():
        return np.asarray((net or shipped_network())(torch.from_numpy(describe(rgb))).softmax(1).numpy())


def coherent_classes(probabilities: Array) -> Array:
    """Choose a class for each of a road's strips, from their (strip, class) chances in order along it.

    Graph cuts minimise Eq. 7: one less the chance of each chosen class (Eq. 8), plus a cost for each change of class
    (Eq. 9) between a strip and each of its twelve nearest, which falls with their distance.
    """
    one, other = np.triu_indices(len(probabilities), 1)
    is_near = other - one <= _NEIGHBOURS // 2
    pairs, penalties = np.column_stack([one, other])[is_near], _SMOOTHING / (other - one)[is_near]
    return smoothed_labels(1 - probabilities.astype(float), pairs, penalties)


def coherent_width(probabilities: Array) -> RoadWidth:
    """Pool the `class_chances` of a road's strips into the median width of their `coherent_classes`."""
    width_m = float(np.median(CLASS_WIDTHS[coherent_classes(probabilities)]))
    variance = probabilities.mean(0) @ np.log(CLASS_WIDTHS / width_m) ** 2
    return RoadWidth(width_m, float(np.sqrt(variance)))


def smoothed_labels(costs: Array, pairs: Array, penalty: Array | float) -> Array:
    """Choose a label for each site, to minimise the labels' costs plus a penalty for each pair that differs.

    Each label in turn is offered to all sites, and a minimum cut decides which of them take it, until none gains.

    Args:
        costs: (site, label), each from 0 to 1.
        pairs: (pair, 2) of neighbouring sites.
        penalty: What it costs for two neighbours to differ: one number, or one for each pair.

    >>> costs = np.array([[0, 1], [0.6, 0.4], [0, 1]])
    >>> smoothed_labels(costs, np.array([[0, 1], [1, 2]]), 0.3).tolist()
    [0, 0, 0]
    """
    costs, apart = (np.rint(np.multiply(values, _UNITS)).astype(np.int64) for values in (costs, penalty))

    def energy(labels: Array) -> int:
        differing = labels[pairs[:, 0]] != labels[pairs[:, 1]]
        return int(costs[np.arange(len(costs)), labels].sum() + (apart * differing).sum())

    labels, has_gained = costs.argmin(1), True
    while has_gained and len(set(labels.tolist())) > 1:
        has_gained = False
        for offered in range(costs.shape[1]):
            if energy(expanded := _expansion(costs, pairs, apart, labels, offered)) < energy(labels):
                labels, has_gained = expanded, True
    return np.asarray(labels)


def _expansion(costs: Array, pairs: Array, apart: Array, labels: Array, offered: int) -> Array:
    """Return the best labels in which each site keeps its own or takes the one offered.

    A site on the sink's side of the cut takes it. A pair's four cases are split into a cost for each site and one edge
    between them, as Kolmogorov and Zabih do.
    """
    count, (one, other) = len(costs), pairs.T
    both_keep = apart * (labels[one] != labels[other])
    one_takes, other_takes = apart * (labels[other] != offered), apart * (labels[one] != offered)
    taking = costs[:, offered] - costs[np.arange(count), labels]
    np.add.at(taking, one, one_takes - both_keep)
    np.add.at(taking, other, -one_takes)

    sites, source, sink = np.arange(count), count, count + 1
    starts = np.concatenate([np.full(count, source), sites, one])
    ends = np.concatenate([sites, np.full(count, sink), other])
    capacities = np.concatenate([taking.clip(0), (-taking).clip(0), one_takes + other_takes - both_keep])
    graph = csr_array((capacities.astype(np.int32), (starts.astype(np.int32), ends.astype(np.int32))), (count + 2,) * 2)
    spare = graph - maximum_flow(graph, source, sink).flow
    keeps = np.isin(sites, breadth_first_order(spare > 0, source, return_predecessors=False))
    return np.where(keeps, labels, offered)


def local_network(strips: Strips, scene: Scene) -> nn.Module:
    """Return the shipped network, tuned on some of a scene's strips if enough of their roads are sure."""
    rng, shipped = np.random.default_rng(0), shipped_network()
    roads = np.unique(strips.line)
    chosen = rng.permutation(roads)[: len(roads) * _MOST_STRIPS // max(len(strips.line), 1)]
    strips = strips.only(np.isin(strips.line, chosen))
    pixels = {
        index: rgb
        for cut in image_strips(strips, scene)
        for index, rgb in zip(cut.indexes.tolist(), cut.pixels, strict=True)
    }
    descriptors, classes = [], []
    for _, seen in strips.by_line(among=pixels):
        rgb = np.array([pixels[index] for index in seen])
        road = cross_section.pooled_width(cross_section.kerb_probabilities(rgb))
        if road.spread < _SURE_SPREAD:
            descriptors.append(describe(rgb))
            classes.append(width_class(np.full(len(rgb), road.width_m)))
    if len(classes) < _FEWEST_ROADS:
        return shipped

    samples, labels = (torch.from_numpy(np.concatenate(parts)) for parts in (descriptors, classes))
    net = copy.deepcopy(shipped)
    optimiser = torch.optim.Adam(net.parameters(), _RATE)
    for batch in torch.from_numpy(rng.integers(len(labels), size=(_STEPS, _BATCH))):
        optimiser.zero_grad()
        nn.functional.cross_entropy(net(samples[batch]), labels[batch]).backward()  # type: ignore[no-untyped-call]
        optimiser.step()
    return net
