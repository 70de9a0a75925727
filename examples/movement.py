"""What happens to the correlations over the motor cortex when a hand starts to move?

The rhythms of the motor cortex, at 8 to 30 Hz, weaken around a movement. That changes the
correlations of the sensors that pick them up. It is no sign that two areas couple or uncouple.

Data: BCI Competition IV, set 3, by Waldert, Mehring, Preissl and Braun (see datasets.py).
"""

from pathlib import Path

from datasets import meg

import stancorr as sc


def main() -> None:
    # The window leaves out the ends of each trial, which the filter distorts.
    recording = meg().bandpass((8, 30)).decimate(5).window(-0.3, 0.5)
    print(recording)
    fit = sc.DynamicModel(recording).sample(seed=1)
    print(fit)

    curves = fit.correlation().pivot(index=["a", "b"], columns="time", values="mean")
    table = curves.loc[:, :0].mean(axis=1).to_frame("before")
    table["during"] = curves.loc[:, 0.1:].mean(axis=1)
    changed = (table["during"] - table["before"]).abs().nlargest(6).index
    print(f"\nThe correlations that change most:\n{table.loc[changed].round(2)}")

    output = Path("output")
    output.mkdir(exist_ok=True)
    title = "MEG at 8 to 30 Hz around the start of a hand movement"
    figure = fit.plot(pairs=list(changed))
    figure.suptitle(f"{title}: the six pairs that change most")
    for axes in figure.axes:
        axes.axvline(0, color="0.45", linewidth=0.7, linestyle=":")
    figure.savefig(output / "movement.png", dpi=110)
    credit = "data by Waldert, Mehring, Preissl and Braun"
    fit.report(
        output / "movement.html", recording=recording, title=f"{title} ({credit})", overwrite=True
    )
    print(f"Wrote {output / 'movement.png'} and {output / 'movement.html'}")


if __name__ == "__main__":
    main()
