"""Twenty stocks over twenty years: their correlations rise together in 2008 and in 2020.

Data: daily prices, as packaged in Hugo Delatte's skfolio (see datasets.py).
"""

from pathlib import Path

from datasets import twenty_stocks

import stancorr as sc

SECTORS = {
    "banks": ["BAC", "JPM"],
    "energy": ["CVX", "RRC", "XOM"],
    "health": ["JNJ", "LLY", "MRK", "PFE", "UNH"],
}


def main() -> None:
    returns = twenty_stocks()
    # Returns have heavy tails, and a mean that is negligible beside their sd.
    model = sc.DynamicModel(returns, rank=3, mean=0, likelihood="student-t")
    print(model)
    fit = model.sample(seed=1)
    print(fit)
    patterns = fit.patterns()
    print(patterns)

    market = {"all stocks": returns.channels}
    table = fit.correlation(sets=market)
    peaks = table.loc[table.groupby(table["time"].dt.year)["mean"].idxmax()]
    print("The mean correlation of all pairs, on the day of each year when it was highest:")
    print(peaks[["time", "mean", "lower", "upper"]].to_string(index=False, float_format="%.2f"))

    output = Path("output")
    output.mkdir(exist_ok=True)
    figures = {
        "stocks.png": fit.plot(sets=market),
        "stocks_sectors.png": fit.plot(sets=SECTORS),
        "stocks_matrices.png": fit.plot_matrices(["2008-11-03", "2017-06-01", "2020-03-16"]),
        "stocks_patterns.png": patterns.plot(),
    }
    for name, figure in figures.items():
        figure.savefig(output / name, dpi=110)
        print(f"Wrote {output / name}")


if __name__ == "__main__":
    main()
