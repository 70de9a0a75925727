"""A group study: do alpha-band correlations change after a cue, and does its side matter?

    python examples/cueing_eeg.py PATH [--subjects N]

PATH is a file or folder that stancorr.read opens, with trials from 1 s before the cue to 1.5 s
after it, the conditions left and right, and each trial's subject. An npz file would hold y, times,
channels, conditions and subject.

Data: the visual cueing experiment in github.com/NeuroTechX/eeg-notebooks (BSD-3), by Kyle
Mathewson and others: 21 people, four channels.
"""

import argparse
from pathlib import Path

import stancorr as sc

# Each person has a curve of their own, and their own difference between the cues.
FORMULA = "condition + (1 + condition | subject)"


def prepare(recording: sc.Recording) -> sc.Recording:
    """The filter distorts about one cycle at each end."""
    return recording.bandpass((8, 13)).decimate(2).window(-0.8, 1.3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path", type=Path)
    parser.add_argument("--subjects", type=int, metavar="N", help="use only the first N")
    options = parser.parse_args()

    recording = sc.read(options.path)
    if recording.metadata is None or "subject" not in recording.metadata:
        parser.error(f"{options.path} does not say which subject each trial is from")
    subjects = recording.metadata["subject"]
    recording = prepare(
        recording.select(trials=subjects.isin(subjects.unique()[: options.subjects]))
    )
    print(recording)

    sides = sc.detect(recording, FORMULA, seed=1)
    change = sc.detect(recording, "time + (1 | subject)", seed=1)
    print(f"Left against right:\n{sides.table.to_string(index=False)}")
    print(f"Change over time:\n{change.table.to_string(index=False)}")

    fit = sc.StudyModel(recording, FORMULA).sample(seed=1)
    print(fit)
    print(fit.contrast("condition", "left", "right"))
    print(f"How much people vary:\n{fit.variation().round(3).to_string(index=False)}")

    output = Path("output")
    output.mkdir(exist_ok=True)
    title = "EEG correlations at 8 to 13 Hz around a cue"
    figure = fit.plot()
    figure.suptitle(title)
    for axes in figure.axes:
        axes.axvline(0, color="0.45", linewidth=0.7, linestyle=":")
        axes.set_xlabel(axes.get_xlabel() and "Time from the cue (s)", fontsize=9)
    figure.savefig(output / "cueing_eeg.png", dpi=110)
    page = output / "cueing_eeg.html"
    fit.report(page, recording=recording, detection=sides, title=title, overwrite=True)
    print(f"Wrote {output / 'cueing_eeg.png'} and {page}")


if __name__ == "__main__":
    main()
