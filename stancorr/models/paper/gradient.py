"""Hand-written kernels for the likelihood's gradient and for correlations from a factor.

``curves`` stacks the means (``n_mu`` rows), the log sds (``n_tau`` rows) and the factor's entries.
Every inner loop runs over time, so that it vectorises.
"""

import math

import numpy as np

from stancorr.jit import kernel
from stancorr.types import Array


@kernel
def elliptical_gradient(
    values: Array,
    load: Array,
    lead: Array,
    count: Array,
    weight: float,
    nu: float,
    divisor: float,
    n_mu: int,
    n_tau: int,
    first: Array,
    diagonal: Array,
    curves: Array,
    out: Array,
) -> float:
    """Write the gradient of the weighted log likelihood of complete observations to ``out``.

    With r the residual over the sd, z = L⁻¹r and v = L⁻ᵀz, one column of data adds v_i z_j to the
    derivative in L_ij, v_i r_i to that in log sd_i, and load v_i / sd_i to that in mean_i.
    That is for an infinite ``nu``. A Student-t scales v by (nu + D) / (divisor + z'z), and then the
    result is the derivative of −½ (nu + D) log(1 + z'z / divisor) as both grow together.
    """
    columns, channels, times = values.shape
    factor, d_factor = curves[n_mu + n_tau :], out[n_mu + n_tau :]
    d_tau = out[n_mu:]
    inverse_sd, gain = np.ones((channels, times)), np.empty((channels, times))
    r, z = np.empty((channels, times)), np.empty((channels, times))
    v, work = np.empty((channels, times)), np.empty(times)
    out[:] = d_nu = 0.0
    for i in range(channels):
        for n in range(times):
            gain[i, n] = 1 / factor[diagonal[i], n]
        slope = d_factor[diagonal[i]]
        for n in range(times):
            slope[n] = -count[n] * gain[i, n]
        if n_tau:
            for n in range(times):
                inverse_sd[i, n] = math.exp(-curves[n_mu + i, n])
                d_tau[i, n] = -count[n]
    for c in range(columns):
        for i in range(lead[c], channels):
            if n_mu:
                for n in range(times):
                    work[n] = (values[c, i, n] - load[c, n] * curves[i, n]) * inverse_sd[i, n]
            else:
                for n in range(times):
                    work[n] = values[c, i, n] * inverse_sd[i, n]
            if n_tau:
                for n in range(times):
                    r[i, n] = work[n]
            for j in range(max(first[i], lead[c]), i):
                entry = diagonal[i] - (i - j)
                for n in range(times):
                    work[n] -= factor[entry, n] * z[j, n]
            for n in range(times):
                z[i, n] = v[i, n] = work[n] * gain[i, n]
        if nu < math.inf:
            for n in range(times):
                distance = 0.0
                for i in range(channels):
                    distance += z[i, n] * z[i, n]
                trust = (nu + channels) / (divisor + distance)
                d_nu += 0.5 * (trust * distance / divisor - math.log1p(distance / divisor))
                for i in range(channels):
                    v[i, n] *= trust
        for i in range(channels - 1, lead[c] - 1, -1):
            entry = diagonal[i]
            for n in range(times):
                work[n] = v[i, n] * gain[i, n]
                d_factor[entry, n] += work[n] * z[i, n]
            for j in range(max(first[i], lead[c]), i):
                entry = diagonal[i] - (i - j)
                for n in range(times):
                    d_factor[entry, n] += work[n] * z[j, n]
                    v[j, n] -= work[n] * factor[entry, n]
            if n_tau:
                for n in range(times):
                    d_tau[i, n] += work[n] * r[i, n]
            if n_mu:
                for n in range(times):
                    out[i, n] += work[n] * load[c, n] * inverse_sd[i, n]
    for j in range(len(out)):
        for n in range(times):
            out[j, n] *= weight
    return weight * d_nu


@kernel
def inner_products(factor: Array, first: Array, diagonal: Array, rows: Array, cols: Array) -> Array:
    """(L L')[rows[p], cols[p]] with shape (time, p), for rows[p] >= cols[p]."""
    times = factor.shape[1]
    out, total = np.empty((times, rows.size)), np.empty(times)
    for p in range(rows.size):
        i, j = rows[p], cols[p]
        total[:] = 0.0
        for k in range(first[i], j + 1):
            a, b = diagonal[i] - (i - k), diagonal[j] - (j - k)
            for n in range(times):
                total[n] += factor[a, n] * factor[b, n]
        for n in range(times):
            out[n, p] = total[n]
    return out
