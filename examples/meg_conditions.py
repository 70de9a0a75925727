"""The paper's analysis on MEG: do beta-band correlations differ between two hand movements?

Data: BCI Competition IV, set 3, by Waldert, Mehring, Preissl and Braun (see datasets.py).
"""

from pathlib import Path

from datasets import meg

import stancorr as sc


def main() -> None:
    recording = meg().select(channels=["MEG1", "MEG2", "MEG3", "MEG4"]).bandpass("beta")
    names = ("left", "right")
    models = {name: sc.DynamicModel(recording.select(condition=name)) for name in names}
    fits = sc.sample_many(models, seed=1)
    for name, fit in fits.items():
        print(f"{name}, with likelihood weight {models[name].weight:.2f}:\n{fit}\n")

    result = sc.compare(fits["left"], fits["right"], names=names)
    print(result)
    if len(intervals := result.intervals()):
        print(intervals.to_string(index=False))

    output = Path("output")
    output.mkdir(exist_ok=True)
    result.difference().to_csv(output / "meg_conditions.csv", index=False)
    figure = result.plot()
    figure.suptitle("MEG correlations at 20 to 40 Hz: moving a joystick left or right")
    for axes in figure.axes:
        axes.axvline(0, color="0.45", linewidth=0.7, linestyle=":")
    figure.axes[-1].set_xlabel("Time from the start of the movement (s)")
    figure.savefig(output / "meg_conditions.png", dpi=110)
    print(f"Wrote {output / 'meg_conditions.png'} and {output / 'meg_conditions.csv'}")


if __name__ == "__main__":
    main()
