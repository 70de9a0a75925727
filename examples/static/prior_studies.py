"""Sections 4.1.2 and E.1 of the paper: nine priors, and the posterior under each.

The paper's prior puts each sd near 1, while the data's are near 0.43. Strong correlations make up
for that, so under a weak prior the posterior lies well beyond the sample's correlation.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stancorr as sc
from stancorr.priors import Bingham, SquaredDirichlet, VonMisesFisher

STUDIES = {
    "squared_dirichlet": {
        f"α = {alpha}, α₀ = {diagonal}": SquaredDirichlet(alpha, diagonal)
        for alpha, diagonal in [(1, 1), (0.1, 1), (0.1, 10)]
    },
    "von_mises_fisher": {f"κ = {kappa}": VonMisesFisher(kappa) for kappa in (1, 10, 100)},
    "bingham": {f"ζ = {zeta}": Bingham(zeta) for zeta in (1, 10, 100)},
}
EDGES = np.linspace(-1, 1, 82)


def main(draws: int = 10_000, cores: int | None = None) -> None:
    y = np.random.default_rng(2).multivariate_normal(np.zeros(3), (np.eye(3) + 1) / 11, 20)
    scatter, pairs = y.T @ y, np.transpose(np.tril_indices(3, -1))
    estimate = scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))
    for study, priors in STUDIES.items():
        figure, axes = plt.subplots(3, 3, figsize=(9, 5.5), sharex=True, layout="constrained")
        for row, (label, prior) in zip(axes, priors.items(), strict=True):
            model = sc.StaticModel(y, prior=prior, mean=0, sd=sc.LogNormal(1, 0.1))
            # Small steps, as the likelihood falls steeply beside these strong correlations.
            fit = model.sample(seed=1, draws=draws, cores=cores, target_accept=0.98)
            print(f"{prior}\n{fit.correlation().round(2)}\n")
            before = prior.sample(3, 10 * draws, seed=1)
            after = fit.correlation_matrix(draws=True).values.reshape(-1, 3, 3)
            for axis, (i, j) in zip(row, pairs, strict=True):
                for corr, style, name in ((before, "C0-", "prior"), (after, "C3--", "posterior")):
                    density = np.histogram(corr[:, i, j], EDGES, density=True)[0]
                    axis.plot((EDGES[1:] + EDGES[:-1]) / 2, density, style, label=name)
                axis.axvline(estimate[i, j], color="0.3", linestyle=":", label="maximum likelihood")
                axis.set(xlim=(-1, 1), ylim=(0, None))
            row[0].set_ylabel(label)
        for axis, (i, j) in zip(axes[-1], pairs, strict=True):
            axis.set_xlabel(f"ρ({i + 1}, {j + 1})")
        handles = axes[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
        figure.supylabel("density")

        path = Path("output", f"{study}.png")
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=90)
        plt.close(figure)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
