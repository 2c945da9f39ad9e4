import pickle

import pytest

import flows
from roadcore import InputError


def test_a_pickle_is_never_loaded(town_config, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    (tmp_path / "m.pt").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="not a roadcore model"):
        flows.run(town_config, out=tmp_path / "out", segmentation={"model": tmp_path / "m.pt"})
    assert not (tmp_path / "sprung").exists()
