"""Do long and short blinks differ in how four EEG channels correlate? They do, clearly.

What is found is an eye artefact, not brain activity.

The trials come in 17 blocks, each of one kind of blink. Trials of one block resemble each
other, so the block is the independent unit, as the subject is in a group study.

Data: github.com/Kelvin9811/EEG-Blink-dataset (see datasets.py).
"""

from dataclasses import replace
from pathlib import Path

from datasets import blinks

import stancorr as sc

FORMULA = "condition + (1 | block)"


def without_averages(recording: sc.Recording) -> sc.Recording:
    """Subtract each block's average blink. Inferring means this large makes the chains slow."""
    assert recording.metadata is not None
    y = recording.y.copy()
    for trials in recording.metadata.groupby("block").indices.values():
        y[trials] -= y[trials].mean(axis=0)
    return replace(recording, y=y)


def main() -> None:
    # A blink is slow, so 25 samples a second are enough. The filter also removes the 60 Hz hum.
    recording = blinks().bandpass((1, 10)).decimate(10)
    # The model warns of these two, which peak at up to 22 times the usual size.
    recording = recording.drop(trials=[755, 756])
    print(recording)

    detection = sc.detect(recording, FORMULA, seed=1)
    print(detection.table.to_string(index=False))

    # The test finds every pair, and these two channels are among its clearest. Having been picked
    # by it, their curves describe the effect and are no second piece of evidence.
    pair = without_averages(recording.select(channels=["EEG1", "EEG4"]))
    fit = sc.StudyModel(pair, FORMULA, mean=0).sample(seed=1, draws=4000)
    print(fit)
    contrast = fit.contrast("condition", "long", "short")
    print(contrast)
    print(contrast.intervals().to_string(index=False))

    output = Path("output")
    output.mkdir(exist_ok=True)
    title = "Long against short blinks: an eye artefact, not brain activity"
    figure = contrast.plot()
    figure.suptitle(title)
    figure.savefig(output / "blinks.png", dpi=110)
    fit.report(
        output / "blinks.html",
        recording=recording,
        detection=detection,
        contrasts=[contrast],
        title=title,
        overwrite=True,
    )
    print(f"{title}.\nWrote {output / 'blinks.png'} and {output / 'blinks.html'}")


if __name__ == "__main__":
    main()
