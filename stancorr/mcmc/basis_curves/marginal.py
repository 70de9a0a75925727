"""Integrating one curve's coefficients out, were its values times a gain seen with unit noise.

There are three stages (subjects and noise, smooth terms, episodes), which take time linear in the
subjects and in the basis functions. Each has two *slots* for its results: those that stand, and
those that are proposed. So a proposal costs only the stages from the first that it changes.
"""

import math
from dataclasses import dataclass

import numpy as np

from stancorr.gp.spectral import episode, variances
from stancorr.jit import inner
from stancorr.jit.functions import log, sweep
from stancorr.jit.lanes import WIDTH, Lanes, split, total
from stancorr.jit.structs import Struct
from stancorr.jit.views import Vectors, zeros
from stancorr.types import Array

from .linear import AMPLITUDE, LENGTH, LEVEL, PLACE, SIZE, SOFTNESS, SPAN, Map, Terms, dot

SUBJECTS, SMOOTH, EPISODES = range(3)
_LOG_2 = math.log(2)


@dataclass(frozen=True)
class Marginal(Struct):
    """Arrays with a row for each curve. B counts the vectors of basis functions.

    With A the covariance of the data given the population's terms, X the design times the gain and
    V the terms' prior variances, P is XᵀA⁻¹X. The data count as one more column of X.
    """

    linear: Map
    gain: Array
    data: Vectors  # (curve, J, K)
    base: Vectors  # (curve, K): 1 over the variance of the data, given all terms
    variances: Vectors  # (curve, F + Q, K)
    # What `weigh` needs, as the last proposal left it.
    subjects: Vectors  # (curve, B, S, Q, Q): the blocks of A⁻¹
    columns: Vectors  # (curve, F + 1, J, K): A⁻¹X
    kept: Vectors  # (curve, B, F, F): (I + VP)⁻¹
    root: Array  # (curve, F × E + 1, F × E): see `_without_episodes`
    # The stages' results, in two slots.
    slot: Array  # (curve, stage)
    evidence: Array  # (curve, stage, slot): its part of the log evidence
    products: Vectors  # (curve, slot, F + 1, F + 1, K): P
    left: Vectors  # (curve, slot, F + 1, F, K): P, once the smooth terms are integrated out
    gram: Array  # (curve, slot, F × E + 1, F × E): the same, between episodes
    work: Vectors  # (3, max(J, F), K)
    heights: Array

    @classmethod
    def empty(cls, terms: Terms, gain: Array) -> "Marginal":
        (curves, functions), (values, count) = terms.noise.shape, terms.fixed.shape
        size, blocks, heights = terms.n_random, functions // WIDTH, count * terms.n_episodes
        return cls(
            Map.empty(terms),
            np.array(gain),
            data=zeros(curves, values, functions),
            base=1 / (1 + (gain[:, None] * terms.noise) ** 2),
            variances=zeros(curves, count + size, functions),
            subjects=zeros(curves, blocks, terms.n_subjects, size, size * WIDTH),
            columns=zeros(curves, count + 1, values, functions),
            kept=zeros(curves, blocks, count, count * WIDTH),
            root=np.zeros((curves, heights + 1, heights)),
            slot=np.zeros((curves, 3), np.int64),
            evidence=np.zeros((curves, 3, 2)),
            products=zeros(curves, 2, count + 1, count + 1, functions),
            left=zeros(curves, 2, count + 1, count, functions),
            gram=np.zeros((curves, 2, heights + 1, heights)),
            work=zeros(3, max(values, count), functions),
            heights=np.zeros(heights),
        )


@inner
def shape_episode(terms: Terms, curve: int, e: int, grown: Array, out: Vectors) -> None:
    """Here and below, ``grown`` holds the exponentials of the hyperparameters."""
    at = terms.episode_at[curve, e]
    place, softness = grown[at[PLACE]], grown[at[SOFTNESS]]
    centre, blur = place / (1 + place), softness / (1 + softness)
    episode(terms.spectrum, grown[at[SIZE]], centre, grown[at[SPAN]], blur, out)


@inner
def propose(marginal: Marginal, curve: int, grown: Array, stage: int, moved: int) -> float:
    """Work out the stages from ``stage`` on, and return the change in the log evidence.

    At the last stage, only episode ``moved`` is new, and its shape is in the spare row.
    """
    terms, slot, evidence = marginal.linear.terms, marginal.slot[curve], marginal.evidence[curve]
    products = marginal.products[curve, slot[SUBJECTS] ^ (stage == SUBJECTS)]
    left, change = marginal.left[curve, slot[SMOOTH] ^ (stage <= SMOOTH)], 0.0
    if stage <= SMOOTH:
        for term in range(terms.n_fixed + terms.n_random * (stage == SUBJECTS)):
            at, out = terms.scale_at[curve, term], marginal.variances[curve, term]
            level, amplitude, length = grown[at[LEVEL]], grown[at[AMPLITUDE]], grown[at[LENGTH]]
            variances(terms.spectrum, terms.kernel_at[curve, term], level, amplitude, length, out)
        if stage == SUBJECTS:
            evidence[SUBJECTS, 1 - slot[SUBJECTS]] = _without_subjects(marginal, curve, products)
        evidence[SMOOTH, 1 - slot[SMOOTH]] = _without_smooth(marginal, curve, products, left)
    if terms.episodic[curve]:
        evidence[EPISODES, 1 - slot[EPISODES]] = _without_episodes(marginal, curve, left, moved)
    for k in range(stage, 3):
        change += evidence[k, 1 - slot[k]] - evidence[k, slot[k]]
    return change


@inner
def accept(marginal: Marginal, curve: int, stage: int) -> None:
    for k in range(stage, 3):
        marginal.slot[curve, k] ^= 1


@inner
def _invert(matrix: Vectors, size: int) -> Lanes:
    """In place, without pivoting. Returns the determinant."""
    determinant = 1.0
    for p in range(size):
        determinant *= matrix[p, p]
        sweep(matrix, size, p)
    return determinant


@inner
def _divide(marginal: Marginal, curve: int, column: Vectors, out: Vectors) -> None:
    """A⁻¹ times (J, K)."""
    terms, size = marginal.linear.terms, marginal.linear.terms.n_random
    shared = terms.n_values - terms.n_subjects * size
    for k in range(len(out[0])):
        for j in range(shared):
            out[j, k] = marginal.base[curve, k] * column[j, k]
        for s in range(terms.n_subjects):
            for a in range(size):
                found, row = 0.0, marginal.subjects[curve, k, s, a]
                for b in range(size):
                    found += row[b] * column[shared + s * size + b, k]
                out[shared + s * size + a, k] = found


@inner
def _without_subjects(marginal: Marginal, curve: int, products: Vectors) -> float:
    terms, gain, columns = marginal.linear.terms, marginal.gain[curve], marginal.columns[curve]
    count, size, blocks = terms.n_fixed, terms.n_random, len(marginal.base[curve])
    mantissa, exponent = split(1.0)
    for k in range(blocks):
        own = 1 / marginal.base[curve, k]
        for s in range(terms.n_subjects):
            block, loadings = marginal.subjects[curve, k, s], terms.random[s]
            for a in range(size):
                for b in range(size):
                    entry = own * (a == b)
                    for q in range(size):
                        weight = gain * gain * loadings[a, q] * loadings[b, q]
                        entry += weight * marginal.variances[curve, count + q, k]
                    block[a, b] = entry
            mantissa, power = split(mantissa * _invert(block, size))
            exponent += power
    for a in range(count + 1):
        column = marginal.work[0] if a < count else marginal.data[curve]
        for j in range(terms.n_values * (a < count)):
            for k in range(blocks):
                column[j, k] = gain * terms.fixed[j, a]
        _divide(marginal, curve, column, columns[a])
        for b in range(a + 1):
            for k in range(blocks):
                entry = 0.0
                for j in range(terms.n_values):
                    entry += column[j, k] * columns[b, j, k]
                products[a, b, k] = products[b, a, k] = entry
    squares = log(mantissa) + _LOG_2 * exponent
    for k in range(blocks):
        squares += products[count, count, k]
    return -0.5 * total(squares)


@inner
def _without_smooth(marginal: Marginal, curve: int, products: Vectors, left: Vectors) -> float:
    count, priors = marginal.linear.terms.n_fixed, marginal.variances[curve]
    (mantissa, exponent), explained = split(1.0), 0.0
    for k in range(len(priors[0])):
        kept = marginal.kept[curve, k]
        for a in range(count):
            for b in range(count):
                kept[a, b] = priors[a, k] * products[a, b, k] + (a == b)
        mantissa, power = split(mantissa * _invert(kept, count))
        exponent += power
        for b in range(count):
            entry = 0.0
            for a in range(b, count + 1):
                entry = 0.0
                for f in range(count):
                    entry += products[a, f, k] * kept[f, b]
                left[a, b, k] = entry
            explained += entry * priors[b, k] * products[count, b, k]
    return 0.5 * total(explained - log(mantissa) - _LOG_2 * exponent)


@inner
def _without_episodes(marginal: Marginal, curve: int, left: Vectors, moved: int) -> float:
    """Leaves in ``root`` the heights' precision as L D, with 1/D on the diagonal.

    The data's pulls on the heights are one more row. ``moved`` is -1 unless it alone has changed.
    """
    terms, shapes, root = marginal.linear.terms, marginal.linear.shapes[curve], marginal.root[curve]
    count, each, slot = terms.n_fixed, terms.n_episodes, marginal.slot[curve, EPISODES]
    old, gram, size = marginal.gram[curve, slot], marginal.gram[curve, 1 - slot], count * each
    for g in range(count):
        for e in range(each):
            b, shape = g * each + e, shapes[each if e == moved else e]
            fresh = moved < 0 or e == moved
            gram[size, b] = dot(shape, left[count, g]) if fresh else old[size, b]
            for f in range(g, count):
                for d in range(e * (f == g), each):
                    a, other = f * each + d, shapes[each if d == moved else d]
                    gram[a, b] = old[a, b]
                    if fresh or d == moved:
                        entry = 0.0
                        for k in range(len(shape)):
                            entry += shape[k] * other[k] * left[f, g, k]
                        gram[a, b] = total(entry)
    squares, determinant = 0.0, 1.0
    for b in range(size):
        for a in range(b, size + 1):
            value = gram[a, b] + (a == b)
            for m in range(b):
                value -= root[a, m] * root[b, m] * root[m, m]
            root[a, b] = value
        determinant *= root[b, b]
        root[b, b] = 1 / root[b, b]
        squares += root[size, b] * root[size, b] * root[b, b]
    return 0.5 * (squares - math.log(determinant))


@inner
def weigh(marginal: Marginal, curve: int, residual: Vectors) -> None:
    """Divide (J, K) by the covariance of the curve's data, in place."""
    terms, shapes, root = marginal.linear.terms, marginal.linear.shapes[curve], marginal.root[curve]
    count, each, blocks = terms.n_fixed, terms.n_episodes, len(residual[0])
    columns, kept, heights = marginal.columns[curve], marginal.kept[curve], marginal.heights
    divided, pulls, shrunk = marginal.work[0], marginal.work[1], marginal.work[2]
    _divide(marginal, curve, residual, divided)
    for k in range(blocks):
        for f in range(count):
            entry = 0.0
            for j in range(terms.n_values):
                entry += columns[f, j, k] * residual[j, k]
            pulls[f, k] = entry
        for f in range(count):
            entry = 0.0
            for g in range(count):
                entry += kept[k, g, f] * pulls[g, k]
            shrunk[f, k] = entry
    size = count * each
    if terms.episodic[curve]:
        for f in range(count):
            for e in range(each):
                heights[f * each + e] = dot(shapes[e], shrunk[f])
        for a in range(size):
            for m in range(a):
                heights[a] -= root[a, m] * heights[m]
            heights[a] *= root[a, a]
        for a in range(size - 1, -1, -1):
            for m in range(a + 1, size):
                heights[a] -= root[m, a] * root[a, a] * heights[m]
    for k in range(blocks):
        for f in range(count):
            entry = marginal.variances[curve, f, k] * pulls[f, k]
            if terms.episodic[curve]:
                for e in range(each):
                    entry += shapes[e, k] * heights[f * each + e]
            pulls[f, k] = entry
        for f in range(count):
            entry = 0.0
            for g in range(count):
                entry += kept[k, f, g] * pulls[g, k]
            for j in range(terms.n_values):
                divided[j, k] -= columns[f, j, k] * entry
        for j in range(terms.n_values):
            residual[j, k] = divided[j, k]
