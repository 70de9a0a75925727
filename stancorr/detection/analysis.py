"""`detect`: from a recording and a formula to p-values."""

import warnings
from typing import Any

import numpy as np

from stancorr.arguments import checked_seed, whole_number
from stancorr.design import Design, warn_if_subjects_ignored
from stancorr.inputs.checks import check_dependence
from stancorr.inputs.reading import for_analysis
from stancorr.inputs.recording import Recording
from stancorr.memory import require_memory

from .hypotheses import TIME, Hypothesis, read_formula
from .measures import measure
from .permutations import Permutations
from .regression import indicators
from .result import LEVEL, Detection, Findings
from .scores import standardise
from .surrogates import series_findings
from .windows import best_stretch, make_windows


def detect(
    recording: Any,
    formula: str | None = None,
    *,
    permutations: int = 2000,
    seed: int | None = None,
) -> Detection:
    """Test whether each pair's correlation depends on each term of a formula, at any time.

    The independent units are permuted: the trials, or the subjects if the formula has a term
    such as ``(1 | subject)``. Windows of several widths are searched within the test. A single
    series is compared with surrogates that have its spectra and no change.

    Parameters
    ----------
    recording
        A `Recording`, or anything that a model accepts as data. NaN marks a missing value.
    formula
        "condition" asks whether the conditions differ, and "time" whether the correlation
        changes at all. Other names are columns of the metadata, as in
        "group * condition + age + (1 + condition | subject)". The default is "condition" if
        there are several, and otherwise "time".
    permutations
        How many arrangements to use, counting the observed one. The smallest p is one over
        this. If there are no more than this in all, each is used once.
    seed
        Makes the result repeatable.
    """
    recording = for_analysis(recording)
    count, seed = whole_number("permutations", permutations, 20), checked_seed(seed)
    if formula is None:
        several = recording.conditions is not None and len(set(recording.conditions)) > 1
        formula = "condition" if several else TIME
    design, hypotheses = read_formula(recording, formula)
    _check(recording, hypotheses, count)
    warn_if_subjects_ignored(recording, design)
    rng = np.random.default_rng(seed)
    if len(recording.y) == 1:
        findings = {TIME: series_findings(recording.y[0], count, rng)}
    else:
        findings = _permute(recording, design, hypotheses, count, rng)
    return Detection(formula, findings, recording.times, recording.channels, seed)


def _check(recording: Recording, hypotheses: list[Hypothesis], count: int) -> None:
    _, length, channels = shape = recording.y.shape
    if channels < 2 or length < 2:
        raise ValueError(
            "a test needs at least 2 channels and 2 times, but y was read as "
            f"(trials, time, channels) = {shape}"
        )
    pairs = channels * (channels - 1) // 2
    require_memory(
        4 * recording.y.nbytes
        + 4 * count * pairs * (len(hypotheses) + 3)
        + 96 * count * sum(hypothesis.tested.size for hypothesis in hypotheses),
        f"A test of (trials, time, channels) = {shape}",
        "Check the order of the axes, or select fewer channels or permutations.",
    )
    # Pairs are tested one by one, so channels may be dependent, as under an average reference.
    check_dependence(recording, [[channel] for channel in range(channels)])


def _permute(
    recording: Recording,
    design: Design,
    hypotheses: list[Hypothesis],
    count: int,
    rng: np.random.Generator,
) -> dict[str, Findings]:
    _, length, channels = recording.y.shape
    scores, windows = standardise(recording, design), make_windows(length)
    groups = indicators(design.group_index).astype(np.float32)
    pairs = np.transpose(np.tril_indices(channels, -1))
    tests = [Permutations(hypothesis, count, scores.evoked, rng) for hypothesis in hypotheses]
    findings = {}
    for hypothesis, test in zip(hypotheses, tests, strict=True):
        findings[hypothesis.term] = Findings(
            np.empty((len(test.same), len(pairs)), np.float32),
            np.empty((len(pairs), 2), int),
            np.empty((len(pairs), len(windows.prior[windows.short])), np.float32),
            _describe(design, hypothesis, test),
        )
    for index, (a, b) in enumerate(pairs):
        levels, changes = measure(scores.values[a], scores.values[b], windows, groups)
        for hypothesis, test in zip(hypotheses, tests, strict=True):
            curves, shares = changes if hypothesis.over_time else levels
            estimates = hypothesis.estimates(curves.reshape(len(curves), -1), scores.cells)
            found = findings[hypothesis.term]
            prior = np.concatenate([share * windows.prior for share in shares])
            found.evidence[:, index] = test.evidence(estimates, prior)
            kinds = np.split(estimates, len(shares), axis=2)
            stretches = [test.stretches(kind[:, :, windows.finest]) for kind in kinds]
            found.stretches[index] = best_stretch(
                np.tensordot(shares, stretches, 1), length, centred=hypothesis.over_time
            )
            found.strength[index] = test.strength(kinds[0][:, :, windows.short])
    return findings


def _describe(design: Design, hypothesis: Hypothesis, test: Permutations) -> str:
    """How a term is tested. Warns if that cannot give a finding."""
    units = f"{len(hypothesis.tested)} " + (
        "trials" if design.group is None else f"levels of {design.group!r}"
    )
    if test.smallest_p > LEVEL:
        warnings.warn(
            f"too few units to test {hypothesis.term!r}: with {units}, no p can be below "
            f"{test.smallest_p:.2g}, so none can reach {LEVEL} however large the effect. It takes "
            "at least 4 units in each of two groups, or 6 for an effect within units",
            stacklevel=4,
        )
    return f"{len(test.same)} {'sign flips' if hypothesis.flips else 'permutations'} of {units}"
