"""What is sent to a worker."""

import pickle
from functools import partial

import numpy as np
import prefect
import shapely
from dask.tokenize import tokenize
from prefect.context import TaskRunContext

from tasks.engine.batches import Batch
from tasks.engine.cache import Cache
from tasks.engine.definition import MappedStage
from tasks.engine.keys import fingerprint
from tests.helpers import frame, line


def test_a_batch_arrives_as_it_was_sent(tmp_path):
    shapes = np.array([line((0, 0), (1 / 3, 1)), shapely.Polygon()])
    job = partial(fingerprint, [shapes, shapes[:, None], shapes[:0], np.append(shapes, None), frame(shapes, name="A")])
    sent = Batch({"key": job}, Cache(tmp_path), "cpu")
    arrived = pickle.loads(pickle.dumps(sent))
    assert (arrived.jobs["key"](), arrived.cache.out, arrived.device) == (job(), tmp_path, "cpu")


def test_dask_names_a_batch_by_its_keys_alone(tmp_path):
    names = [
        tokenize(Batch({key: partial(abs, n)}, Cache(tmp_path), None)) for key, n in (("a", 1), ("a", 2), ("b", 1))
    ]
    assert names[0] == names[1] != names[2]


def test_a_stages_own_arguments_do_not_go_along_with_its_blocks(monkeypatch):
    sent = []
    monkeypatch.setattr(prefect.Task, "map", lambda *_: sent.append(TaskRunContext.get().parameters) or [])
    with TaskRunContext.model_construct(parameters={"network": "a whole city"}):
        list(MappedStage(fingerprint, "look").results([1]))
        assert (sent, TaskRunContext.get().parameters) == ([{}], {"network": "a whole city"})
