import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stancorr.geometry import low_rank


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 7), st.integers(1, 6), st.integers(0, 1000))
def test_the_stored_parameters_give_the_dense_matrix_of_each_draw(channels, rank, seed):
    rng, rank = np.random.default_rng(seed), min(rank, channels - 1)
    factor = np.tril(rng.normal(size=(3, channels, channels))) + 3 * np.eye(channels)
    factor /= np.linalg.norm(factor, axis=-1, keepdims=True)
    units = np.linalg.qr(rng.normal(size=(3, channels, rank)))[0]
    curve = 2 * rng.normal(size=(3, 5, rank))
    a, b = low_rank.all_pairs(channels)
    parts = (factor @ factor.mT)[:, a, b], (factor @ units).mT, curve

    inner = np.eye(channels) + np.einsum("ntk,nak,nbk->ntab", np.expm1(curve), units, units)
    dense = factor[:, None] @ inner @ factor.mT[:, None]
    sd = np.sqrt(np.einsum("ntaa->nta", dense))
    dense /= sd[..., None] * sd[..., None, :]

    assert np.linalg.eigvalsh(low_rank.correlation_matrices(*parts)).min() > 0
    np.testing.assert_allclose(low_rank.correlation_matrices(*parts), dense, atol=1e-10)
    np.testing.assert_array_equal(low_rank.pair_index(b, a), np.arange(len(a)))
