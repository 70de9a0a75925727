import numpy as np
import pytest

import stancorr as sc

Y = np.random.default_rng(0).normal(size=(5000, 3))  # 0.36 MB in each draw


def test_a_hopeless_size_is_refused_before_the_model_is_built(monkeypatch):
    monkeypatch.setattr("stancorr.memory._shared_room", lambda: [(10**8, "")])
    with pytest.raises(MemoryError, match=r"short fit of 9 curves at 5,000 times.*decimate"):
        sc.DynamicModel(Y)


def test_a_size_too_large_for_the_default_run_is_announced_at_once(monkeypatch):
    monkeypatch.setattr("stancorr.memory._shared_room", lambda: [(36 * 10**7, "")])
    with pytest.warns(UserWarning, match="memory for about 1,000 draws") as caught:
        sc.DynamicModel(Y, weight=None)
    assert caught[0].filename == __file__
