"""Your own Stan program on a sphere: the mean of simulated directions, a fifth of them stray."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stancorr as sc

LATITUDE, LONGITUDE, KAPPA = np.radians(35), np.radians(-50), 15


def main(draws: int = 1000, cores: int | None = None) -> tuple[sc.Fit, bool]:
    rng, across = np.random.default_rng(1), np.cos(LATITUDE)
    truth = [across * np.cos(LONGITUDE), across * np.sin(LONGITUDE), np.sin(LATITUDE)]
    y = stats.vonmises_fisher(truth, KAPPA).rvs(60, random_state=rng)
    y[:12] = stats.uniform_direction(3).rvs(12, random_state=rng)

    program = Path(__file__).with_suffix(".stan")
    model = sc.SphereModel(program, data={"N": len(y), "y": y}, spheres=["mu"])
    print(model)
    fit = model.sample(seed=1, draws=draws, cores=cores)
    print(fit)
    for name in ("latitude", "longitude", "kappa", "stray"):
        row = fit.summary(name).iloc[0]
        print(f"{name}: {row['mean']:.2f} ({row['lower']:.2f} to {row['upper']:.2f})")
    check = sc.agreement(fit, model.sample_nuts(seed=1, draws=draws, cores=cores))
    print(check)

    figure, axis = plt.subplots(
        figsize=(7, 4), layout="constrained", subplot_kw={"projection": "mollweide"}
    )
    mu = fit.idata.posterior["mu"].values.reshape(-1, 3)
    for points, style, size, label in (
        (y, "k.", 4, "data"),
        (mu, "C0.", 1, "posterior of the mean direction"),
        (np.array([truth]), "C3+", 10, "truth"),
    ):
        longitude, latitude = np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2])
        axis.plot(longitude, latitude, style, markersize=size, label=label)
    axis.set_xticks(np.radians([-120, -60, 0, 60, 120]))
    axis.grid(color="0.9")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=1.5)

    path = Path("output", "directions.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)
    print(f"Wrote {path}")
    return fit, check.passed


if __name__ == "__main__":
    main()
