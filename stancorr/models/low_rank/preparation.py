"""From a recording to standardised residuals on a grid of time steps."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stancorr.geometry.low_rank import all_pairs
from stancorr.inputs.recording import Recording
from stancorr.models.noise.weight import likelihood_weight
from stancorr.types import Array

from .problem import Problem

if TYPE_CHECKING:
    from stancorr.design import Design

MOST_STEPS = 400
_LEAST_TRIALS = 3  # for a mean across trials
_MOST_COSINES, _FILL_ROUNDS, _ROBUST_DEGREES = 40, 8, 4.0


@dataclass(frozen=True, eq=False)
class Layout:
    """How the model's rows and units relate to the recording's.

    The model sees (y − mean) / scale. ``mean`` is (cell, time, channel), and ``levels`` gives each
    factor's level in each cell.
    """

    mean: Array
    scale: Array
    step_of_time: Array
    step_time: Array
    cell_of_trial: Array
    levels: dict[str, list[str]]


def prepare(
    recording: Recording,
    design: "Design | None",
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
    cell, effects, levels = cells(design, len(recording.y))
    centre = np.nanmedian(recording.y, axis=(0, 1)) if known_mean is None else known_mean
    y = recording.y - centre
    unit = np.nanmax(np.abs(y), axis=(0, 1))  # so that squares neither vanish nor overflow
    y /= unit
    known = None if known_mean is None else np.zeros((len(effects), *y.shape[1:]))
    if weight is None:
        noise = y
        if len(effects) > 1 and known is None:
            noise = y - residual_rows(y, elapsed, cell, None, 1.0, student_t)[1][cell]
        options = {"mean_known": known is not None, "robust": student_t}
        weight = likelihood_weight(noise, elapsed, pairs=all_pairs(size), **options)
    residuals, mean, share = residual_rows(y, elapsed, cell, known, weight, student_t)

    step_of_time, step_time = time_steps(elapsed)
    trial, time = np.nonzero(~np.isnan(residuals[..., 0]))
    at = cell[trial] * len(step_time) + step_of_time[time]
    order = np.argsort(at, kind="stable")
    rows, seen = residuals[trial[order], time[order]], ~np.isnan(y[trial[order], time[order]])
    if (free := round(share * len(rows))) <= size:
        raise ValueError(
            f"{free} observations are left once missing ones and the mean are taken out, which "
            f"cannot determine the correlations of {size} channels. Select fewer channels, or "
            "give the mean if you know it (mean=0)."
        )
    scale = np.sqrt(np.mean(rows**2, axis=0))
    problem = Problem(
        y=rows / scale,
        seen=seen,
        at=at[order],
        design=effects,
        steps=len(step_time),
        rank=rank,
        weight=weight * share,
        student_t=student_t,
        sd_changes=sd_changes,
    )
    layout = Layout(mean * unit + centre, scale * unit, step_of_time, step_time, cell, levels)
    return problem, layout, weight


def time_steps(elapsed: Array) -> tuple[Array, Array]:
    """Each time's nearest step on an even grid, and the grid. Even times are their own grid."""
    duration = elapsed[-1] - elapsed[0]
    count = round(min(duration / np.diff(elapsed).min() + 1, MOST_STEPS))
    nearest = np.rint((elapsed - elapsed[0]) / duration * (count - 1)).astype(np.int64)
    return nearest, np.linspace(elapsed[0], elapsed[-1], count)


def cells(design: "Design | None", trials: int) -> tuple[Array, Array, dict[str, list[str]]]:
    """Each trial's cell, the cells' rows of effects, and their levels.

    The effects are made orthonormal over the trials, so no coding or order of levels is favoured.
    """
    if design is None or not design.factors:
        return np.zeros(trials, dtype=np.int64), np.ones((1, 1)), {}
    codes = [
        [levels.index(value) for value in design.variables[name]]
        for name, levels in design.factors.items()
    ]
    found, first, cell = np.unique(codes, axis=1, return_index=True, return_inverse=True)
    effects = np.linalg.qr(design.fixed)[0][first] * np.sqrt(trials)
    effects[:, 0] = 1
    names = {
        name: [levels[code] for code in row]
        for (name, levels), row in zip(design.factors.items(), found, strict=True)
    }
    return cell.ravel(), effects, names


def residual_rows(
    y: Array, elapsed: Array, cell: Array, known: Array | None, weight: float, robust: bool
) -> tuple[Array, Array, float]:
    """Residuals with the gaps filled in, the cells' means, and the share of rows left free.

    Every channel's mean is estimated by the same linear filter. Otherwise its errors would swamp
    the directions in which strongly correlated channels hardly vary.
    """
    seen = ~np.isnan(y)
    present = seen.any(axis=2)
    filled = np.where(seen, y, np.nanmean(y, axis=(0, 1)))
    mean = np.zeros((cell.max() + 1, *y.shape[1:])) if known is None else known
    trust, kept = present.astype(float), np.ones(present.shape)
    incomplete = (present & ~seen.all(axis=2)).any()
    rng = np.random.default_rng(0)
    for _ in range(_FILL_ROUNDS if incomplete or (robust and known is None) else 1):
        for c in range(len(mean) if known is None else 0):
            mine = cell == c
            mean[c], kept[mine] = _mean(filled[mine], trust[mine], elapsed, weight)
        residuals = filled - mean[cell]
        if incomplete:
            residuals[present] = _refilled(residuals[present], seen[present], rng)
            filled = np.where(seen, y, residuals + mean[cell])
        if robust:
            typical = np.abs(residuals[present]).mean(axis=0)
            squares = np.mean((residuals / typical) ** 2, axis=2)
            trust = present / (_ROBUST_DEGREES + squares / np.median(squares[present]))
    # A row that is alone at its time is all mean, and says nothing of the noise.
    present &= kept > 0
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
