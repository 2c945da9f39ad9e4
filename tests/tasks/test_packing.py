import json
from functools import partial

import numpy as np
import pytest
import shapely
from safetensors.numpy import save

from roadcore.gaps.candidates import Bridge
from tasks.engine.batches import packed, unpacked
from tasks.engine.keys import fingerprint
from tests.helpers import frame, line


def test_a_result_comes_back_as_it_was():
    shapes = np.array([line((0, 0), (1, 1)), shapely.Polygon()])
    bridge = Bridge(np.float64(0.5), np.arange(6.0).reshape(3, 2)[::-1], True, 3, 4)
    given = [bridge, np.empty((0, 2)), np.column_stack([shapes, [0.25, np.nan]]), shapes[:0], ("é", None)]
    assert repr(unpacked(packed(given))) == repr([bridge._replace(score=0.5), *given[1:]])


def test_a_cache_file_cannot_name_anything_but_a_tuple():
    tree = json.dumps({"tuple": ["x"], "kind": ["builtins", "print"]})
    with pytest.raises(TypeError):
        unpacked(save({"tree": np.frombuffer(tree.encode(), np.uint8)}))


def test_a_jobs_key_follows_its_values_and_not_the_numbers_of_its_rows():
    streets = frame([line((0, 0), (1, 1))], name="A", width_m=7.0)
    others = [streets.assign(name=None), streets.assign(width_m=7.01), streets.set_geometry(streets.translate(1e-6))]
    keys = [str(fingerprint(partial(packed, table))) for table in (streets, *others, streets.set_axis([9]))]
    assert (len(set(keys)), keys[0]) == (4, keys[-1])
    with pytest.raises(TypeError, match="function of its module"):
        fingerprint(partial(lambda: streets))
