"""From a recording to standardised residuals on a grid of time steps."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import orth

from stancorr.design import Design
from stancorr.geometry.low_rank import all_pairs
from stancorr.inputs.recording import Recording
from stancorr.models.noise.weight import likelihood_weight
from stancorr.types import Array

from .effects import Labels, effects_of
from .problem import Problem

MOST_STEPS = 400
_LEAST_TRIALS = 3  # for a mean across trials
_MOST_COSINES, _FILL_ROUNDS, _ROBUST_DEGREES = 40, 8, 4.0
_MOST_READ = 6  # subjects that are read for the weight


@dataclass(frozen=True, eq=False)
class Layout:
    """How the model's rows and units relate to the recording's.

    The model sees (y − mean) / scale, with a row of ``scale`` for each subject. ``mean`` is
    (reported cell, time, channel), averaged over subjects. ``origin`` is each row's trial and time.
    """

    mean: Array
    scale: Array
    step_of_time: Array
    step_time: Array
    origin: tuple[Array, Array]
    labels: Labels


def prepare(
    recording: Recording,
    design: Design | None,
    *,
    rank: int,
    known_mean: Array | None,
    weight: float | None,
    student_t: bool,
    sd_changes: bool,
) -> tuple[Problem, Layout, float]:
    """The problem, its layout, and the weight for dependent noise, which None estimates.

    The problem's own weight is lower by the share of the rows that went into estimating the mean.
    """
    elapsed, size = recording.elapsed, len(recording.channels)
    cell, effects, labels = effects_of(design, len(recording.y))
    names = [f" for {design.group} {n!r}" for n in design.group_levels] if design else []
    subjects = [np.flatnonzero(effects.subject[cell] == s) for s in range(len(names) or 1)]
    residuals, scale = np.empty_like(recording.y), np.empty((len(subjects), size))
    means, counts = np.zeros((labels.size, *recording.y.shape[1:])), np.zeros(labels.size)

    def standardised(s: int, weight: float) -> tuple[Array, Array, Array, float]:
        y = recording.y[subjects[s]]
        if (flat := ~(np.fmax.reduce(y, (0, 1)) > np.fmin.reduce(y, (0, 1)))).any():
            raise ValueError(
                f"Channel {recording.channels[flat.argmax()]!r} is flat or missing throughout"
                f"{''.join(names[s : s + 1])}. Drop that channel, or those trials, with "
                "recording.drop(channels=...) or recording.drop(trials=...)."
            )
        centre = np.nanmedian(y, axis=(0, 1)) if known_mean is None else known_mean
        y -= centre
        scale[s] = np.nanmax(np.abs(y), axis=(0, 1))  # so that squares neither vanish nor overflow
        y /= scale[s]
        rows = labels.cell_of_trial[subjects[s]], np.hstack(effects[:2])[cell[subjects[s]]]
        found, mean, share = residual_rows(y, elapsed, *rows, known_mean is None, weight, student_t)
        noise = y - mean if known_mean is None and np.ptp(cell[subjects[s]]) else y
        return found, mean * scale[s] + centre, noise, share

    if weight is None:
        pairs, known = all_pairs(size), known_mean is not None
        estimate = partial(likelihood_weight, pairs=pairs, mean_known=known, robust=student_t)
        read = range(0, len(subjects), -(-len(subjects) // _MOST_READ))
        weight = float(np.median([estimate(standardised(s, 1.0)[2], elapsed) for s in read]))
    free = 0.0
    for s, trials in enumerate(subjects):
        found, mean, _, share = standardised(s, weight)
        rows = found[~np.isnan(found[..., 0])]
        _check_enough(rows, round(share * len(rows)), "".join(names[s : s + 1]))
        sds = np.sqrt(np.mean(rows**2, axis=0))
        residuals[trials], scale[s], free = found / sds, scale[s] * sds, free + share * len(rows)
        for k in np.unique(shown := labels.cell_of_trial[trials]):
            means[k], counts[k] = means[k] + mean[shown == k].mean(axis=0), counts[k] + 1

    step_of_time, step_time = time_steps(elapsed)
    trial, time = np.nonzero(~np.isnan(residuals[..., 0]))
    at = cell[trial] * len(step_time) + step_of_time[time]
    order = np.argsort(at, kind="stable")
    origin = trial[order], time[order]
    rows, seen = residuals[origin], ~np.isnan(recording.y)[origin]
    pooled = np.linalg.cholesky(rows.T @ rows / len(rows)) if names else np.zeros(0)
    sizes = len(step_time), rank, weight * free / len(rows), student_t, sd_changes
    layout = Layout(means / counts[:, None, None], scale, step_of_time, step_time, origin, labels)
    return Problem(rows, seen, at[order], pooled, effects, *sizes), layout, weight


def _check_enough(rows: Array, free: int, whose: str) -> None:
    size = rows.shape[1]
    if free <= size:
        raise ValueError(
            f"{free} observations are left{whose} once missing ones and the mean are taken out, "
            f"which cannot determine the correlations of {size} channels. Select fewer channels, "
            "or give the mean if you know it (mean=0)."
        )
    if whose and (lacking := int((np.linalg.eigvalsh(np.corrcoef(rows.T)) < 1e-10).sum())):
        raise ValueError(
            f"The channels are linearly dependent{whose}, as they are after interpolating a "
            f"channel or removing an ICA component. Drop at least {lacking} of those involved with "
            "recording.drop(channels=...), or drop those trials."
        )


def time_steps(elapsed: Array) -> tuple[Array, Array]:
    """Each time's nearest step on an even grid, and the grid. Even times are their own grid."""
    duration = elapsed[-1] - elapsed[0]
    count = round(min(duration / np.diff(elapsed).min() + 1, MOST_STEPS))
    nearest = np.rint((elapsed - elapsed[0]) / duration * (count - 1)).astype(np.int64)
    return nearest, np.linspace(elapsed[0], elapsed[-1], count)


def residual_rows(
    y: Array, elapsed: Array, cell: Array, rows: Array, estimate: bool, weight: float, robust: bool
) -> tuple[Array, Array, float]:
    """Residuals with the gaps filled in, the trials' means, and the share of rows left free.

    Every channel's mean is estimated by the same linear filter. Otherwise its errors would swamp
    the directions in which strongly correlated channels hardly vary. Within a ``cell``, the mean
    follows any numbers in which the trials' ``rows`` of the design differ.
    """
    seen = ~np.isnan(y)
    present = np.asarray(seen.any(axis=2))
    filled = np.where(seen, y, np.nanmean(y, axis=(0, 1)))
    mean = np.zeros_like(y)
    trust, kept = present.astype(float), np.ones(present.shape)
    incomplete = (present & ~seen.all(axis=2)).any()
    rng = np.random.default_rng(0)
    for _ in range(_FILL_ROUNDS if incomplete or (robust and estimate) else 1):
        for c in np.unique(cell) if estimate else ():
            mine = cell == c
            mean[mine], kept[mine] = _mean(filled[mine], trust[mine], elapsed, weight)
            span = orth(rows[mine] - rows[mine][0])
            if 0 < span.shape[1] <= mine.sum() - _LEAST_TRIALS:
                span = orth(span - span.mean(axis=0))
                pulls = np.tensordot(span.T, (filled - mean)[mine] * present[mine, :, None], 1)
                mean[mine] += np.tensordot(span, pulls, 1)
                kept[mine] -= (span**2).sum(axis=1)[:, None]
        residuals = filled - mean
        if incomplete:
            residuals[present] = _refilled(residuals[present], seen[present], rng)
            filled = np.where(seen, y, residuals + mean)
        if robust:
            typical = np.abs(residuals[present]).mean(axis=0)
            squares = np.mean((residuals / typical) ** 2, axis=2)
            trust = present / (_ROBUST_DEGREES + squares / np.median(squares[present]))
    # A row that is alone at its time is all mean, and says nothing of the noise.
    present &= kept > 1e-9
    residuals /= np.sqrt(np.where(present, kept, np.nan))[..., None]
    return residuals, mean, float(kept[present].mean())


def _mean(y: Array, trust: Array, elapsed: Array, weight: float) -> tuple[Array, Array]:
    """The mean (time, channel), and the share of the noise's variance that each time keeps."""
    count = (trust > 0).sum(axis=0)
    total, mass = np.einsum("mn,mnd->nd", trust, y), trust.sum(axis=0)
    if count.sum() == 0 or np.median(count[count > 0]) >= _LEAST_TRIALS:
        return total / np.maximum(mass, 1e-300)[:, None], 1 - 1 / np.maximum(count, 1)
    # Too few trials: a constant, and as many slow cosines as the BIC asks for.
    most = min(_MOST_COSINES, int(np.count_nonzero(count)) // 8) + 1
    time = (elapsed - elapsed[0]) / (elapsed[-1] - elapsed[0])
    waves, root = np.cos(np.pi * np.outer(time, np.arange(most))), np.sqrt(mass)[:, None]
    basis, target = np.linalg.qr(waves * root)[0], total / np.maximum(root, 1e-150)
    squares = np.einsum("mn,mnd->d", trust, y**2)
    left = np.maximum(
        squares - np.cumsum((basis.T @ target) ** 2, axis=0), 1e-12 * squares + 1e-300
    )
    rows = weight * count.sum()
    terms = 1 + int(
        np.argmin(rows * np.log(left).mean(axis=1) + np.log(rows + 2) * np.arange(most))
    )
    mean = waves[:, :terms] @ np.linalg.lstsq(waves[:, :terms] * root, target)[0]
    return mean, np.full(len(time), 1 - terms / count.sum())


def _refilled(x: Array, seen: Array, rng: np.random.Generator) -> Array:
    """Draw the missing entries afresh, under the steady covariance of the rows as they are."""
    covariance = x.T @ x / len(x)
    covariance += np.diag(1e-9 * np.diag(covariance))
    precision, x = np.linalg.inv(covariance), x * seen
    pull, sizes = x @ precision, (~seen).sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * size**2 // 10**6)):
            missing = np.nonzero(~seen[rows])[1].reshape(len(rows), size)
            block = precision[missing[:, :, None], missing[:, None, :]]
            noise = np.linalg.cholesky(block) @ rng.standard_normal((len(rows), size, 1))
            shift = noise - pull[rows[:, None], missing, None]
            x[rows[:, None], missing] = np.linalg.solve(block, shift)[..., 0]
    return x
