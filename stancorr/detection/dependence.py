"""Trials that are not independent: they overlap, or something drifts from one to the next.

That does no harm where the labels come in a random order. Where they come in blocks, it passes for
an effect. Successive trials are then taken together, and each such run is one unit. A run loses
its own evoked response too, and with it whatever drifts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stancorr.design import Design
from stancorr.design.formula import Formula
from stancorr.design.variables import trial_table
from stancorr.inputs.recording import Recording
from stancorr.types import Array

from .hypotheses import Hypothesis
from .regression import group_means, power, ratio, residuals
from .scores import combine

BLOCKED = 0.4  # Labels that correlate more than this with the next trial's come in blocks.
EVIDENT = 3.0  # in standard errors
HARMLESS = 1.1  # A variance that is this much too small turns 5% into 6%.
FEWEST_RUNS = 12
SHORTEST_RUN = 5
RUN = "run of trials"


class Order(NamedTuple):
    """The trials as they were recorded."""

    trials: Array
    source: Array  # of each of those
    onset: Array  # of each of those, in lengths of a trial, or NaN


def order_of(recording: Recording) -> Order:
    """As the recording says, or else as the trials come."""
    count, origins = len(recording.y), recording.origins
    if origins is None or origins["onset"].isna().any():
        return Order(np.arange(count), np.zeros(count), np.full(count, np.nan))
    trials = np.lexsort((origins["onset"], origins["source"]))
    source, onset = (origins[name].to_numpy(float)[trials] for name in ("source", "onset"))
    return Order(trials, source, onset / np.ptp(recording.elapsed))


def in_blocks(columns: Array, order: Order) -> bool:
    columns = columns[order.trials]
    return bool(np.sum(columns[1:] * columns[:-1]) > BLOCKED * np.sum(columns**2))


def overlap(order: Order, lags: range) -> Array:
    """The mean share of its samples that a trial has in common with a later one."""
    shares = [
        np.fmax(1 - (order.onset[lag:] - order.onset[:-lag]), 0)
        * (order.source[lag:] == order.source[:-lag])
        for lag in lags
    ]
    return np.array([each.mean() for each in shares])


def run_length(hypothesis: Hypothesis, features: Sequence[Array], order: Order) -> int:
    """How many trials to take together: 1 if they show no dependence that matters to the term.

    Each of ``features`` is (trial, feature), and is judged alone.
    """
    count = len(order.trials)
    if count < FEWEST_RUNS:
        return 1
    lags = range(1, count // 4)
    span = np.hstack([hypothesis.tested, hypothesis.nuisance])
    # Shared samples lie at other times in the other trial, so they make only the levels alike.
    memory = overlap(order, lags) * (not hypothesis.over_time)
    for values in features:
        rest = np.nan_to_num(residuals(values, span))[order.trials]
        rest = ratio(rest, np.sqrt(np.sum(rest**2, axis=0) * rest.shape[1]), 0)
        products = [np.sum(rest[lag:] * rest[:-lag], axis=1) for lag in lags]
        if _evident(products):
            own = np.array([each.sum() for each in products]) + span.shape[1] / count
            memory = np.maximum(memory, np.maximum(np.minimum.accumulate(own), 0))
    tested = hypothesis.tested[order.trials]
    alike = [np.sum(tested[lag:] * tested[:-lag]) / tested.shape[1] for lag in lags]
    if 1 + 2 * memory @ alike < HARMLESS:
        return 1
    # Runs of k trials still share 2 Σ lag ρ(lag) / k of their variance with their neighbours.
    wanted = 2 * memory @ lags / (1 + 2 * memory.sum()) / (HARMLESS - 1)
    return max(round(min(wanted, count / FEWEST_RUNS)), SHORTEST_RUN)


def drifts(values: Array, order: Order) -> bool:
    """Whether residuals, (channel, trial, time), resemble the next trial's at the same time.

    That shows far sooner than it does in the correlations. Each frequency is weighted by its
    power, as it is in the error of a correlation, so an offset counts for much.
    """
    if len(order.trials) < FEWEST_RUNS:
        return False
    spectra = np.fft.fft(np.nan_to_num(values[:, order.trials]))
    spectra *= np.sqrt(power(spectra).mean(axis=1, keepdims=True))
    spectra = ratio(spectra, np.sqrt(power(spectra).sum(axis=(0, 2), keepdims=True)), 0)
    products = [
        np.einsum("cmf,cmf->m", spectra[:, lag:], spectra[:, :-lag].conj()).real for lag in (1, 2)
    ]
    return _evident(products) and 1 + 2 * products[0].mean() > HARMLESS


def _evident(products: list[Array]) -> bool:
    """Of independent trials, the products at lags 1, 2, ... are uncorrelated, with a mean ≤ 0."""
    near = np.concatenate([each / lag for lag, each in enumerate(products[:4], 1)])
    return bool(near.sum() > EVIDENT * np.sqrt(np.sum((near - near.mean()) ** 2)))


def in_runs(
    recording: Recording, design: Design, formula: Formula, order: Order, length: int
) -> tuple[Recording, Formula]:
    """The labels and the formula with runs of about ``length`` trials in a cell as the units.

    A run ends where a factor that comes in blocks changes. A number that comes in blocks is
    replaced by its mean in the run.
    """
    table = trial_table(recording)
    coded = {name: design.coded([(name,)]) for name in [*design.factors, *design.numbers]}
    blocked = [name for name, x in coded.items() if in_blocks(x - x.mean(axis=0), order)]
    keys = {name: design.variables[name].to_numpy()[order.trials] for name in design.factors}
    block = combine([order.source, *(keys[name] for name in keys if name in blocked)])
    length *= combine([0 * block, *(keys[n] for n in keys if n not in blocked)]).max() + 1
    parts = np.split(order.trials, np.flatnonzero(np.diff(block)) + 1)
    runs = [run for part in parts for run in np.array_split(part, max(len(part) // length, 1))]
    index = np.repeat(np.arange(len(runs)), [len(run) for run in runs])[np.argsort(order.trials)]
    numbers = [name for name in blocked if name in design.numbers]
    means = {n: group_means(design.variables[[n]].to_numpy(), index)[:, 0] for n in numbers}
    labels = Recording(
        recording.y[:, :, :1],
        metadata=table.assign(**means, **{RUN: index}),
        regressors=recording.regressors,
    )
    return labels, formula._replace(group=RUN)
