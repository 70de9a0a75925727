"""Section 4.1.1 of the paper: the sampler on spheres against the conjugate posterior."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import stancorr as sc

DF, SCALE = 5, np.eye(3)


def main(draws: int = 25_000, cores: int | None = None) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    y = rng.multivariate_normal(np.zeros(3), (np.eye(3) + 1) / 11, 20)
    model = sc.StaticModel(y, prior=sc.priors.InverseWishart(DF, SCALE), mean=0)
    print(model)
    fit = model.sample(seed=1, draws=draws, cores=cores)
    print(fit)

    sampled = fit.covariance_matrix(draws=True).values.reshape(-1, 3, 3)
    exact = stats.invwishart(DF + len(y), SCALE + y.T @ y)
    direct = exact.rvs(len(sampled), random_state=rng)
    figure, axes = plt.subplots(2, 3, figsize=(9, 4.5), layout="constrained")
    rows = {}
    for axis, i, j in zip(axes.flat, *np.tril_indices(3), strict=True):
        name, ours, theirs = f"Σ({i + 1}, {j + 1})", sampled[:, i, j], direct[:, i, j]
        rows[name] = ours.mean(), exact.mean()[i, j], ours.std(), np.sqrt(exact.var()[i, j])
        edges = np.linspace(*np.quantile(theirs, [0.0005, 0.998]), 50)
        for values, style, label in ((ours, "C0-", "on spheres"), (theirs, "C3--", "direct draws")):
            density = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
            axis.plot((edges[1:] + edges[:-1]) / 2, density, style, label=label)
        axis.set(xlabel=name, ylim=(0, None))
    axes[0, 0].legend(frameon=False)
    figure.supylabel("posterior density")
    table = pd.DataFrame(rows, index=["mean", "exact mean", "sd", "exact sd"]).T
    print(table.round(4))

    path = Path("output", "inverse_wishart.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)
    print(f"Wrote {path}")
    return table


if __name__ == "__main__":
    main()
