"""Do alpha-band correlations differ between moving both fists and moving both feet?

    python examples/motor_eeg.py [PATH]

Without a path, MNE downloads six runs of one person. PATH may be the folder with that
person's EDF files, or a file of trials that stancorr.read opens, labelled fists and feet.

The rhythm over the hand areas weakens when the fists move. A change in its power can move a
correlation by itself, so a difference here need not be one of coupling.

Data: subject 1 of the EEG Motor Movement/Imagery Dataset on PhysioNet, by Schalk, McFarland,
Hinterberger, Birbaumer and Wolpaw (2004).
"""

import argparse
from pathlib import Path

import stancorr as sc

CHANNELS = ["C3", "C4", "Pz", "O1"]
BAND = (8, 13)
# The runs with a cue for both fists (T1) or both feet (T2), moved or imagined.
RUNS = [5, 6, 9, 10, 13, 14]


def load(path: Path | None) -> sc.Recording:
    """The filtered trials, from 1 s before the cue to 3 s after it."""
    if path is not None and path.is_file():
        trials = sc.read(path, channels=CHANNELS).select(condition=["fists", "feet"])
        return trials.bandpass(BAND).decimate(4).window(-1, 3)

    import mne
    from mne.datasets import eegbci

    if path is None:
        files = eegbci.load_data(1, RUNS, update_path=False)
    else:
        files = [next(path.glob(f"S*R{run:02}.edf"), path / f"S001R{run:02}.edf") for run in RUNS]
    raw = mne.concatenate_raws([mne.io.read_raw_edf(file, verbose="error") for file in files])
    eegbci.standardize(raw)  # "C3.." becomes "C3"
    continuous = sc.read([raw], channels=CHANNELS).bandpass(BAND)
    return continuous.epochs(-1, 3, {"T1": "fists", "T2": "feet"}).decimate(4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", type=Path, nargs="?")
    recording = load(parser.parse_args().path)
    print(recording)

    detection = sc.detect(recording, "condition", seed=1)
    print(detection.table.to_string(index=False))

    fit = sc.StudyModel(recording, "condition").sample(seed=1)
    print(fit)
    contrast = fit.contrast("condition", "fists", "feet")
    print(contrast)
    print(contrast.intervals().to_string(index=False))
    print(contrast.timing().query("clear").round(2).to_string(index=False))

    output = Path("output")
    output.mkdir(exist_ok=True)
    title = "EEG correlations at 8 to 13 Hz: fists against feet"
    figure = contrast.plot()
    figure.suptitle(title)
    for axes in figure.axes:
        axes.axvline(0, color="0.45", linewidth=0.7, linestyle=":")
    figure.axes[-1].set_xlabel("Time from the cue (s)")
    figure.savefig(output / "motor_eeg.png", dpi=110)
    fit.report(
        output / "motor_eeg.html",
        recording=recording,
        detection=detection,
        contrasts=[contrast],
        title=title,
        overwrite=True,
    )
    print(f"Wrote {output / 'motor_eeg.png'} and {output / 'motor_eeg.html'}")


if __name__ == "__main__":
    main()
