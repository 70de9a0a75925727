"""`detect`: from a recording and a formula to p-values."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from stancorr.arguments import checked_seed, whole_number
from stancorr.design import Design, warn_if_subjects_ignored
from stancorr.inputs.checks import check_dependence
from stancorr.inputs.names import listing
from stancorr.inputs.reading import for_analysis
from stancorr.inputs.recording import Recording
from stancorr.memory import require_memory
from stancorr.rhythms.measures import DIRECTED
from stancorr.rhythms.signal import named_bands
from stancorr.user import stacklevel

from .effects import contrasts
from .hypotheses import TIME, Hypothesis, read_formula
from .links import Link, choose_links, narrowed
from .measures import MEASURES
from .pairwise import Pairwise, Question
from .permutations import Arrangements, arrange
from .result import LEVEL, Band, Detection, Finding
from .scores import standardise
from .signals import make_signals
from .surrogates import series_findings
from .units import Units, independent_units


def detect(
    recording: Any,
    formula: str | None = None,
    *,
    frequencies: Any = None,
    measure: str | None = None,
    signed: bool = True,
    pairs: Iterable[tuple[str, str]] | None = None,
    sets: Mapping[str, Sequence[str]] | None = None,
    partial: bool = False,
    steady: bool = False,
    together: int | None = None,
    permutations: int = 2000,
    seed: int | None = None,
) -> Detection:
    """Test whether each pair's correlation or coupling depends on each term of a formula.

    The independent units are permuted: the trials, or the subjects if the formula has a term
    such as ``(1 | subject)``. Windows of several widths are searched within the test. A single
    series is compared with surrogates that have its spectra and no change.

    Parameters
    ----------
    recording
        A `Recording`, or anything that a model accepts as data. NaN marks a missing value.
    formula
        "condition" asks whether the conditions differ, and "time" whether the correlation
        changes at all. Other names are columns of the metadata or regressors, as in
        "group * condition + age + (1 + condition | subject)". The default is "condition" if
        there are several, and otherwise "time".
    frequencies
        A band such as (8, 13), in Hz, or a dict of named bands. Give the recording unfiltered.
    measure
        With ``frequencies``: "lagged", the default, or "correlation", "imaginary", "coherence",
        "phase", "plv", "pli", "wpli" or "envelope". Without, it is the correlation.
    signed
        False tests the measure's size without its sign, which may differ between people.
        ``measure="unsigned"`` is short for the lagged coherence without it.
    pairs
        Test only these, such as ``[("C3", "O1")]``.
    sets
        Named lists of channels. Test the mean over the pairs within each, and between each two.
    partial
        Regress all other channels out of each pair first.
    steady
        Test the whole trial at once, with no search over time.
    together
        Take this many successive trials as one unit. The default is 1, unless conditions come
        in blocks and the trials overlap or drift.
    permutations
        How many arrangements to use, counting the observed one. The smallest p is one over
        this. If there are no more than this in all, each is used once.
    seed
        Makes the result repeatable.
    """
    recording = for_analysis(recording)
    count, seed = whole_number("permutations", permutations, 20), checked_seed(seed)
    together = None if together is None else whole_number("together", together, 1)
    if measure is None:
        measure = "correlation" if frequencies is None else "lagged"
    if measure == "unsigned":
        measure, signed = "lagged", False
    question = _question(measure, frequencies, signed=signed, partial=partial, steady=steady)
    if formula is None:
        several = recording.conditions is not None and len(set(recording.conditions)) > 1
        formula = "condition" if several else TIME
    design, hypotheses = read_formula(recording, formula)
    _check_shape(recording)
    links = choose_links(recording.channels, pairs, sets, directed=signed and measure in DIRECTED)
    bands = {"": None} if frequencies is None else named_bands(frequencies)
    _check(recording, hypotheses, question, count * len(links) * len(bands), count)
    used, narrow = narrowed(links)
    if not partial and measure != "envelope" and len(used) < len(recording.channels):
        recording, links = recording.select(channels=used), narrow
    # Pairs are tested one by one, so channels may be dependent, as under an average reference.
    check_dependence(recording, None if partial else [[k] for k in range(recording.y.shape[2])])
    warn_if_subjects_ignored(recording, design)
    signals = make_signals(recording, design, hypotheses, bands, measure)

    def prepare(design: Design) -> list[Pairwise]:
        # Scaling each channel by its own amplitude in a trial would mix the channels anew.
        level = measure != "lagged" and not partial
        return [
            Pairwise(standardise(each.y, recording, design, level=level), question, each.regressors)
            for each in signals
        ]

    rng = np.random.default_rng(seed)
    if len(recording.y) == 1:
        methods = {TIME: f"1 series against {count - 1} surrogates"}
        series = [signal.y[0] for signal in signals]
        found = [{TIME: series_findings(y, recording, links, question, count, rng)} for y in series]
    else:
        units = independent_units(recording, design, hypotheses, prepare, links, together)
        methods, found = _permute(units, links, count, rng)
    results = [Band(*each) for each in zip(bands, (s.times for s in signals), found, strict=True)]
    return Detection(formula, question.name, methods, [link[:2] for link in links], results, seed)


def _permute(
    units: Units, links: list[Link], count: int, rng: np.random.Generator
) -> tuple[dict[str, str], list[dict[str, list[Finding]]]]:
    """Each term's method, and its findings in each band. All share a term's arrangements."""
    scores = units.tables[0].scores
    tests, methods = [], {}
    for hypothesis in units.hypotheses:
        arranged = arrange(hypothesis, count, scores.evoked, rng)
        tests.append((contrasts(units.design, hypothesis, scores.cells), arranged))
        methods[hypothesis.term] = _describe(hypothesis, arranged, units.name)
    found = []
    for table in units.tables:
        rows = [list(table.findings(link, tests)) for link in links]
        found.append({term: [row[index] for row in rows] for index, term in enumerate(methods)})
    return methods, found


def _question(measure: str, frequencies: Any, **flags: bool) -> Question:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, but is {value!r}")
    if not isinstance(measure, str) or measure not in MEASURES:
        raise ValueError(f"there is no measure {measure!r}; choose among {listing(list(MEASURES))}")
    if frequencies is None and measure != "correlation":
        raise ValueError(
            f"{measure!r} is a measure of rhythms, so it needs a band, as in frequencies=(8, 13)"
        )
    form = MEASURES[measure][1]
    if form == "angle" and not flags["signed"]:
        raise ValueError("a phase has no form without its sign; use measure='lagged' for that")
    form = form if flags["signed"] else "size"
    return Question(measure, form, flags["partial"], flags["steady"], frequencies is not None)


def _check_shape(recording: Recording) -> None:
    if min(recording.y.shape[1:]) < 2:
        raise ValueError(
            "a test needs at least 2 channels and 2 times, but y was read as "
            f"(trials, time, channels) = {recording.y.shape}"
        )


def _check(
    recording: Recording, hypotheses: list[Hypothesis], question: Question, size: int, count: int
) -> None:
    if question.steady and any(hypothesis.over_time for hypothesis in hypotheses):
        raise ValueError(
            "a steady test cannot ask about 'time'. Name another term, or leave steady=True out"
        )
    if len(recording.y) == 1 and any(hypothesis.slope for hypothesis in hypotheses):
        raise ValueError(
            "a regressor is tested across runs or subjects, and this is a single series. Give at "
            "least 6 runs as trials, or use the slope of sc.DynamicModel(..., corr='steady')"
        )
    require_memory(
        4 * recording.y.nbytes
        + 4 * size * (2 * len(hypotheses) + 3)
        + 96 * count * sum(hypothesis.tested.size for hypothesis in hypotheses),
        f"A test of (trials, time, channels) = {recording.y.shape}",
        "Check the order of the axes, or select fewer channels or permutations.",
    )


def _describe(hypothesis: Hypothesis, test: Arrangements, units: str) -> str:
    """How a term is tested. Warns if that cannot give a finding."""
    units, smallest = f"{len(hypothesis.tested)} {units}", test.same.mean()
    if smallest > LEVEL:
        warnings.warn(
            f"too few units to test {hypothesis.term!r}: with {units}, no p can be below "
            f"{smallest:.2g}, so none can reach {LEVEL} however large the effect. It takes "
            "at least 4 units in each of two groups, or 6 for an effect within units",
            stacklevel=stacklevel(),
        )
    return f"{len(test.same)} {'sign flips' if hypothesis.flips else 'permutations'} of {units}"
