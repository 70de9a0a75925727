"""How well does a fit of a band give the size of coupling, and does it agree with mne-connectivity?

    python -m benchmarks.coupling --motor MOTOR.npz [--lfp LFP.npz]

MOTOR holds y (trials, time, channels), times, channels and conditions of PhysioNet's motor EEG.
LFP holds y, times and channels of a rat's CA1 and entorhinal cortex. The studies that need a file
that is not given are left out.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

import stancorr as sc
from benchmarks import harness, mixed, scores
from benchmarks.harness import Row
from stancorr.rhythms.measures import FORMULAS
from stancorr.types import Array

# The first two were used in development, and the others were not.
SETTINGS: dict[str, Row] = {
    "eeg": {"name": "eeg"},
    "meg": {"name": "meg"},
    "eeg-beta": {"name": "eeg", "channel": "C4", "band": (14, 22), "lag": -60, "centre": 0.4},
    "meg-gamma": {"name": "meg", "channel": "MEG7", "band": (25, 50), "lag": 120, "width": 0.1},
}
CHANGES = ("lagged", "weak", "power over coupling")
STUDIES = ("size", "conventions", "lfp", "speed")
CHANNELS = ["C3", "C4", "Pz", "O1"]


def measure(study: str, **settings: Any) -> Row:
    return globals()[study](**settings)


def size(
    setting: str, change: str, runs: int, seed: int, motor: str | None, **schedule: Any
) -> Row:
    """The lagged coherence of 40 trials, beside the raw estimate at each smoothing."""
    rows = []
    for run in range(seed, seed + runs):
        case = mixed.mixed(change=change, seed=run, eeg=motor, **SETTINGS[setting])
        model = sc.DynamicModel(case.recording.select(condition="planted"), frequencies=case.band)
        fit = scores.sample(model.sample, seed=run, **schedule)
        interval = fit.coupling("lagged")[["mean", "lower", "upper"]].to_numpy().T
        truth, at = case.true("lagged", fit.times)[0], np.isin(case.recording.times, fit.times)
        raw = np.array([mixed.raw_estimate(case, sd=sd)[0, at] for sd in mixed.SMOOTHINGS])
        peak = np.abs(truth).argmax()
        rows.append(
            scores.accuracy(interval, truth)
            | {
                "peak": interval[0, peak] / truth[peak],
                "rival_rmse": np.sqrt(np.mean((raw - truth) ** 2, axis=1)).tolist(),
                "rival_peak": (raw[:, peak] / truth[peak]).tolist(),
                "converged": float(fit.converged),
            }
        )
    found = {key: np.mean([row[key] for row in rows], axis=0) for key in rows[0]}
    best = found["rival_rmse"].argmin()
    gaps = [row["rmse"] - row["rival_rmse"][best] for row in rows]
    found |= {key: found[key][best] for key in ("rival_rmse", "rival_peak")}
    found |= {"smoothing": mixed.SMOOTHINGS[best], "gap_se": np.std(gaps) / np.sqrt(runs)}
    return {key: float(value) for key, value in found.items()}


def motor_trials(path: str) -> sc.Recording:
    with np.load(path) as file:
        whole = sc.Recording(*(file[key] for key in ("y", "times", "channels", "conditions")))
    return whole.select(channels=CHANNELS)


def conventions(motor: str, seed: int, **schedule: Any) -> Row:
    """Every measure of every pair at 8 to 13 Hz, averaged over time, here and there.

    mne-connectivity gets the trials less their evoked response, and wavelets as wide as our filter.
    The standard error of its estimate comes from resampling the trials.
    """
    recording = motor_trials(motor)
    recording = sc.Recording(recording.y, recording.times, recording.channels)
    ours = {}
    for own in ("lagged", "envelope"):
        model = sc.DynamicModel(recording, frequencies=(8, 13), measure=own)
        fit = scores.sample(model.sample, seed=seed, **schedule)
        for name in FORMULAS if own == "lagged" else [own]:
            ours[name] = sc.to_mne_connectivity(fit, name).get_data()[:, 0].mean(axis=1)
    y, at = recording.y - recording.y.mean(axis=0), np.isin(recording.times, fit.times)
    rng = np.random.default_rng(seed)
    theirs = _by_mne(y, recording.times, at)
    again = [_by_mne(rng.choice(y, len(y)), recording.times, at) for _ in range(20)]
    return {
        name: [ours[name].tolist(), value.tolist(), np.std([x[name] for x in again], 0).tolist()]
        for name, value in theirs.items()
    }


def _by_mne(y: Array, times: Array, at: Array) -> dict[str, Array]:
    import mne
    from mne_connectivity import spectral_connectivity_epochs, symmetric_orth

    rate, pairs, y = 1 / np.diff(times).mean(), np.tril_indices(y.shape[2], -1), y.swapaxes(1, 2)
    methods = ["cohy", "imcoh", "coh", "plv", "dpli", "wpli"]
    wavelet = {"mode": "cwt_morlet", "cwt_freqs": np.array([10.5]), "cwt_n_cycles": 5}
    found = spectral_connectivity_epochs(
        y, method=methods, indices=pairs, sfreq=rate, verbose="error", **wavelet
    )
    c, imaginary, coherence, plv, dpli, wpli = (each.get_data()[:, 0, at] for each in found)
    curves = {name: FORMULAS[name](c) for name in ("correlation", "lagged", "phase")}
    curves |= {"imaginary": imaginary, "coherence": coherence, "plv": plv, "pli": 2 * dpli - 1}
    curves["wpli"] = wpli * np.sign(imaginary)  # Theirs has no sign.
    # Their correlation of envelopes runs over time within a trial, and ours across trials.
    band = mne.filter.filter_data(np.hstack(list(y)), rate, 8, 13, verbose="error")
    apart = symmetric_orth(band / band.std(axis=1, keepdims=True), verbose="error")
    amplitude = np.abs(signal.hilbert(apart)).reshape(len(band), len(y), -1)[..., at]
    curves["envelope"] = np.array([np.corrcoef(x)[pairs] for x in np.moveaxis(amplitude, 2, 0)]).T
    return {name: curve.mean(axis=1) for name, curve in curves.items()}


def lfp(path: str, seed: int, **schedule: Any) -> Row:
    """One long series: CA1 against entorhinal cortex at 6 to 10 Hz."""
    with np.load(path) as file:
        recording = sc.Recording(file["y"], file["times"], file["channels"])
    fit = scores.sample(
        sc.DynamicModel(recording, frequencies=(6, 10)).sample, seed=seed, **schedule
    )
    phase = np.degrees(fit.coupling("phase", pairs=[recording.channels])["mean"])
    coherence = fit.coupling("coherence")["mean"]
    found = {"phase": phase, "coherence": coherence}
    row = {
        f"{k}_{how}": float(x.agg(how)) for k, x in found.items() for how in ("min", "mean", "max")
    }
    return row | {"converged": fit.converged, "cpu": fit.cpu_seconds}


def speed(motor: str, runs: int, seed: int, **schedule: Any) -> Row:
    """40 trials × 3 s × 4 channels, from the recording to the check of convergence."""
    whole, seconds, converged = motor_trials(motor).window(-0.5, 2.5), [], []
    scores.sample(sc.DynamicModel(whole, frequencies=(8, 13)).sample, seed=0, tune=5, draws=5)
    for run in range(seed, seed + runs):
        trials = whole.select(trials=np.random.default_rng(run).permutation(len(whole.y))[:40])
        start = time.process_time()
        model = sc.DynamicModel(trials, frequencies=(8, 13))
        converged.append(scores.sample(model.sample, seed=run, **schedule).converged)
        seconds.append(time.process_time() - start)
    return {"median": np.median(seconds), "most": max(seconds), "converged": np.mean(converged)}


def report(rows: list[Row], figures: Path) -> None:
    keys = ["setting", "change", "runs", "rmse", "rival_rmse", "gap_se", "smoothing", "coverage"]
    keys += ["peak", "rival_peak", "converged"]
    found = harness.select(rows, study="size")
    harness.print_table("Lagged coherence", keys, ([row[key] for key in keys] for row in found))
    for row in harness.select(rows, study="conventions"):
        lines = []
        for name in filter(row.get, [*FORMULAS, "envelope"]):
            ours, theirs, error = np.array(row[name])
            clear, gap = np.abs(theirs) > 2 * error, ours - theirs
            signs = f"{np.sum((ours * theirs > 0) & clear)} of {clear.sum()}"
            lines.append([name, signs, gap.mean(), abs(gap).max(), (abs(gap) / error).max()])
        header = ["Measure", "Clear signs that agree", "Mean gap", "Largest gap", "In errors"]
        harness.print_table("Against mne-connectivity", header, lines)
    for row in rows:
        if row["study"] in ("lfp", "speed"):
            shown = {key: value for key, value in row.items() if key not in ("motor", "path")}
            harness.print_table(row["study"], list(shown), [list(shown.values())])


def main() -> None:
    parser = harness.make_parser("coupling", __doc__)
    harness.add_choice(parser, "--studies", STUDIES)
    harness.add_choice(parser, "--settings", SETTINGS)
    harness.add_choice(parser, "--changes", CHANGES)
    harness.add_schedule(parser)
    parser.add_argument("--motor", type=Path, help="the motor EEG as an npz file")
    parser.add_argument("--lfp", type=Path, help="the rat's LFP as an npz file")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    motor = options.motor and str(options.motor.resolve())
    common = harness.schedule(options) | {"seed": options.seed}
    repeated = common | {"runs": options.runs, "motor": motor}
    tasks = [
        harness.make_task(repeated, study="size", setting=setting, change=change)
        for setting in options.settings
        for change in options.changes
        if motor or SETTINGS[setting]["name"] == "meg"
    ]
    if motor:
        tasks.append(harness.make_task(common | {"motor": motor}, study="conventions"))
        tasks.append(harness.make_task(repeated, study="speed"))
    if options.lfp:
        tasks.append(harness.make_task(common | {"path": str(options.lfp.resolve())}, study="lfp"))
    tasks = [task for task in tasks if task["name"]["study"] in options.studies]
    harness.run_study(options, "benchmarks.coupling:measure", tasks, report)


if __name__ == "__main__":
    main()
