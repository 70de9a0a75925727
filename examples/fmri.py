"""Does connectivity change during one fMRI run? A single series of six regions.

Data: the example time series of nitime (see datasets.py).
"""

from pathlib import Path

from datasets import fmri

import stancorr as sc


def main() -> None:
    # Caudate, thalamus and posterior cingulate, left and right.
    recording = fmri().select(channels=["LCau", "RCau", "LThal", "RThal", "LPCC", "RPCC"])
    # In a single series, an inferred mean would absorb the slow waves that carry the connectivity.
    model = sc.DynamicModel(recording, mean=recording.y.mean(axis=(0, 1)))
    print(model)
    fit = model.sample(seed=1)
    print(fit)

    output = Path("output")
    output.mkdir(exist_ok=True)
    figure = fit.plot()
    figure.supxlabel("Time (s)", fontsize=10)
    figure.savefig(output / "fmri.png", dpi=110)
    fit.plot_heatmap().savefig(output / "fmri_heatmap.png", dpi=110)
    print(f"Wrote {output / 'fmri.png'} and {output / 'fmri_heatmap.png'}")


if __name__ == "__main__":
    main()
