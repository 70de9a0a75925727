"""The model behind ``rank=``: convergence, held-out likelihood, accuracy and cost.

    python -m benchmarks.many_channels motor motor-study held-out-motor --motor motor_eeg.npz
    python -m benchmarks.many_channels held-out-stocks network series scaling full-factor
    python -m benchmarks.many_channels people people-accuracy people-scaling

``--motor`` is an .npz file with y (trials, time, channels), times, channels and conditions: runs 3
to 14 of subject 1 in PhysioNet's eegmmidb, from -2 to 4 s, labelled fists, feet, left and right.
The stocks come with the skfolio package. Everything runs in one process, and times are CPU times.
"""

import argparse
import itertools
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit, gammaln

import stancorr as sc
from benchmarks.harness import metered, print_table
from examples.datasets import twenty_stocks
from stancorr.geometry.low_rank import correlation_matrices
from stancorr.models.low_rank.cost import full_factor_seconds
from stancorr.run.workers import single_threaded_blas

RANKS = (1, 3, 6, 10)
WIDTHS = 0.004 * 1.6 ** np.arange(10)  # a Gaussian window's sd, as a share of the duration
SHARES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95)  # of the window, against the steady matrix
DEGREES = (3, 4, 5, 6, 8, 12, 20)
SHORT = {"chains": 1, "tune": 100, "draws": 200, "cores": 1}  # enough for a mean and a band


def motor(path, conditions):
    data = np.load(path)
    recording = sc.Recording(data["y"], data["times"], data["channels"], data["conditions"])
    return recording.select(condition=conditions).bandpass((8, 13)).decimate(4)


def network(seed, steady_sds, trials=40, times=100, channels=48, members=12):
    """A source switches on in some of the channels, which correlate at about 0.6 throughout."""
    rng = np.random.default_rng(seed)
    place, time = np.arange(channels), np.linspace(0, 1, times)
    steady = 0.5 + 0.4 * np.exp(-np.abs(place[:, None] - place) / 6) + 0.1 * np.eye(channels)
    loading = np.zeros(channels)
    loading[rng.choice(channels, members, replace=False)] = rng.uniform(0.6, 1, members)
    on = expit((time - 0.4) / 0.015) * expit((0.75 - time) / 0.015)
    covariance = steady + on[:, None, None] * np.outer(loading, loading)
    truth = to_correlation(covariance)
    factor = np.linalg.cholesky(truth if steady_sds else covariance)
    y = (factor @ rng.standard_normal((times, channels, trials))).transpose(2, 0, 1)
    return sc.Recording(
        y + np.sin(6 * time[:, None] + place), time, [f"E{k}" for k in place]
    ), truth


def series(seed, times=1200, channels=100):
    """Like resting fMRI: slow noise, a full-rank steady matrix, two networks that come and go."""
    rng = np.random.default_rng(seed)
    noise = 0.8 * lfilter([1], [1, -0.6], rng.standard_normal((times, 2 * channels + 2)), axis=0)
    mixing = rng.standard_normal((channels, channels)) * np.arange(1, channels + 1) ** -0.8
    y = noise[:, :channels] @ mixing.T + 0.7 * noise[:, channels:-2]
    for source, cycles in zip(noise[:, -2:].T, (2.3, 4.1), strict=True):
        on = expit(4 * np.sin(2 * np.pi * cycles * np.linspace(0, 1, times)))
        y += np.outer(1.5 * on * source, rng.random(channels) < 0.2)
    return sc.Recording(y, 0.72 * np.arange(times))


def people(seed, subjects=20, channels=64, trials=20, times=100):
    """A study in which a source swells during the task, with ``trials`` in each of two conditions.

    Channels on a square see smooth sources, whose places and sizes differ between people. So do the
    place, size and latency of the one that swells. The truth is the mean contrast of 2,000 others.
    """
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, times)
    side = np.linspace(0, 1, int(np.ceil(channels**0.5)))
    sensors = np.array(list(itertools.product(side, side)))[:channels]
    places = np.vstack([rng.uniform(0.25, 0.75, 2), rng.random((channels // 2, 2))])
    a, b = np.tril_indices(channels, -1)

    def person():
        moved = places + rng.normal(0, 0.05, places.shape)
        maps = np.exp(-((sensors[:, None] - moved) ** 2).sum(axis=2) / (2 * 0.2**2))
        maps *= rng.lognormal(0, 0.25, len(places))
        swell = 6 * np.exp(-(((time - rng.normal(0.55, 0.03)) / 0.15) ** 2))
        return maps @ maps.T + np.diag(rng.lognormal(-1.5, 0.3, channels)), maps[:, 0], swell

    y, truth = [], 0
    for _ in range(subjects):
        steady, source, swell = person()
        own = rng.standard_normal((2 * trials, times, channels)) @ np.linalg.cholesky(steady).T
        own[:trials] += (np.sqrt(swell) * rng.standard_normal((trials, times)))[..., None] * source
        y.append(own * rng.lognormal(0, 0.2, channels) + np.sin(6 * time[:, None] + source))
    for steady, source, swell in (person() for _ in range(2000)):
        sd = np.sqrt(steady.diagonal() + np.outer(np.r_[0, swell], source**2))
        corr = (
            (steady[a, b] + np.outer(np.r_[0, swell], source[a] * source[b])) / sd[:, a] / sd[:, b]
        )
        truth = truth + (corr[1:] - corr[0]) / 2000
    conditions = np.tile(np.repeat(["task", "rest"], trials), subjects)
    frame = pd.DataFrame({"subject": np.repeat([f"s{k}" for k in range(subjects)], 2 * trials)})
    return sc.Recording(np.concatenate(y), time, None, conditions, metadata=frame), truth


def to_correlation(covariance):
    sd = np.sqrt(np.einsum("...dd->...d", covariance))
    return covariance / sd[..., :, None] / sd[..., None, :]


def ledoit_wolf(y):
    """Ledoit and Wolf (2004), for channels scaled to unit variance and a mean of zero."""
    rows = y[~np.isnan(y[..., 0])]
    sd = np.sqrt(np.mean(rows**2, axis=0))
    x, identity = rows / sd, np.eye(len(sd))
    sample = x.T @ x / len(x)
    error = (np.mean(np.sum(x**2, axis=1) ** 2) - np.sum(sample**2)) / len(x)
    share = min(error / np.sum((sample - identity) ** 2), 1)
    return (share * identity + (1 - share) * sample) * np.outer(sd, sd)


def sample_covariance(y):
    rows = y[~np.isnan(y[..., 0])]
    return rows.T @ rows / len(rows)


def window(y, width, at):
    """The covariance in a Gaussian window around each of the time indices ``at``."""
    filled, count = np.nan_to_num(y).transpose(1, 0, 2), (~np.isnan(y[..., 0])).sum(axis=0)
    weights = np.exp(-0.5 * ((at[:, None] - np.arange(len(count))) / (width * len(count))) ** 2)
    sums = weights @ (filled.mT @ filled).reshape(len(count), -1)
    return (sums / (weights @ count)[:, None]).reshape(len(at), y.shape[2], y.shape[2])


def observed_times(y):
    return np.flatnonzero(~np.isnan(y[..., 0]).all(axis=0))


def log_likelihoods(y, covariance, degrees=(None,)):
    """Of each observed row of y, for each ν (None is normal), given a matrix for each such time."""
    factor, size = np.linalg.cholesky(covariance), y.shape[2]
    rows = y[:, observed_times(y)].transpose(1, 2, 0)
    distance = (np.linalg.solve(factor, np.nan_to_num(rows)) ** 2).sum(axis=1)
    log_det = np.log(np.einsum("...dd->...d", factor)).sum(axis=-1, keepdims=True)
    values = [
        -distance / 2 - size / 2 * np.log(2 * np.pi)
        if nu is None
        else gammaln((nu + size) / 2)
        - gammaln(nu / 2)
        - size / 2 * np.log((nu - 2) * np.pi)
        - (nu + size) / 2 * np.log1p(distance / (nu - 2))
        for nu in degrees
    ]
    return np.where(np.isnan(rows[:, 0]), np.nan, np.array(values) - log_det)


def split(y, fold, folds, seed):
    """Training and test copies. The unit is the trial or, in a single series, the time."""
    axis = 0 if len(y) > 1 else 1
    held = np.random.default_rng(seed).permutation(y.shape[axis]) % folds == fold
    held = held[:, None, None] if axis == 0 else held[:, None]
    return np.where(held, np.nan, y), np.where(held, y, np.nan)


def rival_scores(train, test, steady, degrees):
    """For the steady matrix and for the window shrunk to it, each tuned within ``train``."""
    grid, totals = [(WIDTHS[-1], 0.0), *itertools.product(WIDTHS, SHARES)], 0
    for fold in range(4):
        inner, held = split(train, fold, 4, seed=1)
        target, held = steady(inner), held[~np.isnan(held[..., 0]).all(axis=1)]
        windows = {width: window(inner, width, observed_times(held)) for width in WIDTHS}
        scores = (
            log_likelihoods(held, s * windows[w] + (1 - s) * target, degrees) for w, s in grid
        )
        totals = totals + np.array([np.nansum(score, axis=(1, 2)) for score in scores])
    best, nu = np.unravel_index(np.argmax(totals), totals.shape)
    (width, share), target = grid[best], steady(train)
    shrunk = share * window(train, width, observed_times(test)) + (1 - share) * target
    return (
        log_likelihoods(test, target, [degrees[np.argmax(totals[0])]])[0],
        log_likelihoods(test, shrunk, [degrees[nu]])[0],
    )


def our_scores(recording, train, test, rank, likelihood):
    """At the posterior mean of the covariance, so that every method is one matrix for each time."""
    recording = sc.Recording(train, recording.times, recording.channels)
    model = sc.DynamicModel(recording, rank=rank, mean=0, likelihood=likelihood)
    fit = model.sample(seed=1, **SHORT | {"tune": 60, "draws": 60})
    nu = float(fit.idata["posterior"]["nu"].mean()) if likelihood == "student-t" else None
    return log_likelihoods(test, fit.covariance_matrix().values[observed_times(test)], [nu])[0]


def held_out(name, other, recording, likelihoods):
    """The rank is chosen on ``other``. A fifth of ``recording`` is held out."""
    for likelihood in likelihoods:
        parts = split(other.y, 0, 5, seed=0)
        tried = [np.nanmean(our_scores(other, *parts, rank, likelihood)) for rank in RANKS]
        rank, parts = RANKS[np.argmax(tried)], split(recording.y, 0, 5, seed=0)
        ours, lines = our_scores(recording, *parts, rank, likelihood), []
        degrees = DEGREES if likelihood == "student-t" else (None,)
        for label, steady in (("Ledoit-Wolf", ledoit_wolf), ("sample matrix", sample_covariance)):
            scores = rival_scores(*parts, steady, degrees)
            for method, theirs in zip(("Steady", "Window shrunk to"), scores, strict=True):
                gain = (ours - theirs).mean(axis=0 if len(recording.y) > 1 else 1)
                gain = gain[~np.isnan(gain)]
                lines.append(
                    [f"{method} {label}", gain.mean(), gain.std(ddof=1) / len(gain) ** 0.5]
                )
        print(f"Ranks {RANKS} on the other data: {np.round(tried - tried[0], 3)}")
        title = f"{name}, {likelihood}, rank {rank}: our gain in log likelihood per observation"
        print_table(title, ["Rival", "Gain", "Standard error"], lines)


def converge(name, recording, options, build=sc.DynamicModel):
    with metered() as usage:
        model = build(recording, rank=3)
        fit = model.sample(seed=options.seed, cores=1)
    print(f"{name}: weight {model.weight:.3f}, {usage}\n{fit}\n")
    return fit


def run_motor(options):
    converge("Motor EEG", motor(options.motor, ["fists", "feet"]), options)


def run_motor_study(options):
    build = partial(sc.StudyModel, formula="condition")
    fit = converge(
        "Motor EEG by condition", motor(options.motor, ["fists", "feet"]), options, build
    )
    print(fit.patterns(), "\n")


def run_held_out_motor(options):
    other, recording = (motor(options.motor, c) for c in (["left", "right"], ["fists", "feet"]))
    held_out("Motor EEG", other, recording, options.likelihoods)


def run_held_out_stocks(options):
    other, recording = twenty_stocks("1995", "2002"), twenty_stocks("2003", "2022")
    held_out("Stocks", other, recording, options.likelihoods)


def run_series(options):
    recording = series(options.seed)
    average = converge("Single series", recording, options).correlation_matrix().mean("time").values
    error = (average - np.corrcoef(recording.y[0].T))[np.tril_indices(len(average), -1)]
    print(f"Time-averaged matrix less the sample's: RMS {np.sqrt(np.mean(error**2)):.4f}\n")


def run_network(options):
    """The window's width, and its shrinkage to the steady matrix, are chosen knowing the truth."""
    lines = []
    for steady_sds in (False, True):
        rows = []
        for seed in range(options.seed, options.seed + options.repeats):
            recording, truth = network(seed, steady_sds)
            a, b = np.tril_indices(truth.shape[1], -1)
            truth, residuals = truth[:, a, b], recording.y - recording.y.mean(axis=0)
            fit = sc.DynamicModel(recording, rank=3).sample(seed=seed, **SHORT)
            draws = np.array([m[:, a, b] for m in matrices_of_draws(fit)])
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
            covered, moving = (lower <= truth) & (truth <= upper), np.ptp(truth, axis=0) > 0.05
            steady = to_correlation(sample_covariance(residuals))[a, b]
            times = np.arange(len(truth))
            windows = [to_correlation(window(residuals, w, times))[:, a, b] for w in WIDTHS]
            shrunk = (s * each + (1 - s) * steady for each in windows for s in (*SHARES, 1))
            ours, plain, best = (
                min(np.sqrt(np.mean((estimate - truth) ** 2)) for estimate in group)
                for group in ([draws.mean(axis=0)], windows, shrunk)
            )
            rows.append(
                [ours, ours / plain, ours / best, covered.mean(), covered[:, moving].mean()]
            )
        label = "The sds stay as they are" if steady_sds else "The source adds to the sds"
        lines.append([label, *np.mean(rows, axis=0), np.min(rows, axis=0)[3]])
    header = ["Case", "RMSE", "Over the best window's", "Over the best shrunk window's"]
    header += ["Coverage", "Of pairs that change", "Worst run's coverage"]
    print_table(f"A network among 48 channels, {options.repeats} runs", header, lines)


def study_of(recording, rank=3):
    return sc.StudyModel(recording, "condition + (1 + condition | subject)", rank=rank)


def contrast_scores(fit, recording, truth):
    """Ours, and those of a t interval over subjects' windows, at the best width for the truth."""
    moving = np.abs(truth).max(axis=0) > np.abs(truth).max() / 4

    def scores(mean, lower, upper):
        squares, covered = (
            (mean - truth) ** 2 / np.abs(truth).max() ** 2,
            (lower <= truth) & (truth <= upper),
        )
        errors = [np.sqrt(squares.mean()), np.sqrt(squares[:, moving].mean())]
        return [*errors, covered.mean(), covered[:, moving].mean(), np.mean(upper - lower)]

    table = fit.contrast("condition", "task", "rest").difference()
    ours = scores(
        *(table[name].to_numpy().reshape(truth.shape) for name in ("mean", "lower", "upper"))
    )
    count, (a, b) = (
        recording.metadata["subject"].nunique(),
        np.tril_indices(recording.y.shape[2], -1),
    )
    cells, rivals = np.split(recording.y, 2 * count), []
    for width in WIDTHS[4:8]:
        each = [window(y - y.mean(axis=0), width, np.arange(len(truth))) for y in cells]
        each = np.array([to_correlation(matrices)[:, a, b] for matrices in each])
        paired = each[::2] - each[1::2]
        mean, half = paired.mean(axis=0), stats.t.isf(0.025, count - 1) * stats.sem(paired)
        rivals.append(scores(mean, mean - half, mean + half))
    return ours, min(rivals)


def print_contrast_scores(title, rows):
    header = ["Method", "RMSE / peak", "Of pairs that change", "Coverage", "Of those", "Width"]
    methods = zip(("rank=3", "Windows and a t interval"), np.mean(rows, axis=0), strict=True)
    print_table(title, header, [[name, *scores] for name, scores in methods])


def run_people(options):
    recording, truth = people(options.seed)
    fit = converge("20 subjects × 64 channels", recording, options, study_of)
    print_contrast_scores("The population's contrast", [contrast_scores(fit, recording, truth)])


def run_people_accuracy(options):
    rows = []
    for seed in range(options.seed, options.seed + options.repeats):
        recording, truth = people(seed, channels=16, times=50)
        rows.append(
            contrast_scores(study_of(recording).sample(seed=seed, **SHORT), recording, truth)
        )
        print(seed, np.round(rows[-1], 3).tolist(), flush=True)
    print_contrast_scores(f"20 subjects × 16 channels, {options.repeats} runs", rows)


def run_people_scaling(options):
    sizes = (6, 60)
    costs = [iteration_seconds(study_of(people(1, n, channels=32, times=50)[0]), 40) for n in sizes]
    lines = [[n, 1000 * cost, cost / costs[0]] for n, cost in zip(sizes, costs, strict=True)]
    print_table("An iteration at 32 channels", ["Subjects", "CPU ms", "Ratio"], lines)


def matrices_of_draws(fit):
    posterior = fit.idata["posterior"]
    parts = (posterior[name].values[0] for name in ("steady", "loading", "curve"))
    return (correlation_matrices(*draw) for draw in zip(*parts, strict=True))


def iteration_seconds(model, draws):
    """The CPU time of an iteration after warm-up."""
    tuned, whole = (
        model.sample(seed=1, **SHORT | {"tune": 40, "draws": n}) for n in (4, draws + 4)
    )
    return (whole.cpu_seconds - tuned.cpu_seconds) / draws


def trials(channels, times=100):
    return network(1, False, times=times, channels=channels, members=channels // 4)[0]


def run_scaling(options):
    lines, sizes = [], (16, 32, 64, 100, 160)
    makers = {"40 trials × 100 times": trials, "1 × 1,200 times": lambda d: series(1, channels=d)}
    for name, make in makers.items():
        costs = [1000 * iteration_seconds(sc.DynamicModel(make(d), rank=3), 60) for d in sizes]
        lines.append([name, *costs, np.log(costs[-1] / costs[0]) / np.log(sizes[-1] / sizes[0])])
    header = ["Data", *(f"D = {size}" for size in sizes), "Power of D"]
    print_table("CPU ms for an iteration after warm-up", header, lines)


def run_full_factor(options):
    """What the warning about too many channels predicts, against 4 chains of 1,300 iterations."""
    lines = []
    iteration_seconds(sc.DynamicModel(trials(4)), 1)  # compiles
    for channels, times in ((12, 100), (20, 100), (20, 300), (32, 100)):
        seconds = 5200 * iteration_seconds(sc.DynamicModel(trials(channels, times)), 40)
        lines.append([channels, times, seconds, full_factor_seconds(channels, times)])
    header = ["Channels", "Times", "From 40 iterations", "Predicted"]
    print_table("CPU seconds for a default run without rank=", header, lines)


STUDIES = {
    "motor": run_motor,
    "motor-study": run_motor_study,
    "held-out-motor": run_held_out_motor,
    "held-out-stocks": run_held_out_stocks,
    "network": run_network,
    "series": run_series,
    "people": run_people,
    "people-accuracy": run_people_accuracy,
    "people-scaling": run_people_scaling,
    "scaling": run_scaling,
    "full-factor": run_full_factor,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--motor", type=Path, help="the motor EEG")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5, help="of the simulated cases")
    parser.add_argument("--likelihoods", nargs="+", default=["normal", "student-t"])
    options = parser.parse_args()
    if options.motor is None and any("motor" in name for name in options.studies):
        parser.error("the motor EEG needs --motor")
    warnings.simplefilter("ignore", sc.ConvergenceWarning)  # The fits that must converge say so.
    with single_threaded_blas():
        sc.DynamicModel(series(1, 200, 4), rank=1).sample(seed=1, **SHORT | {"tune": 2, "draws": 4})
        for name in options.studies:
            started = time.process_time()
            STUDIES[name](options)
            print(f"[{name} took {time.process_time() - started:.0f} CPU seconds]\n")


if __name__ == "__main__":
    main()
