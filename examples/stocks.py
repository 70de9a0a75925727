"""Twenty years of the correlation between the S&P 500 and the NASDAQ, from daily returns.

Data: prices from Yahoo Finance, as packaged in Kevin Sheppard's arch (see datasets.py).
"""

from pathlib import Path

from datasets import stocks

import stancorr as sc


def main() -> None:
    # Returns have heavy tails, and a mean that is negligible beside their sd.
    model = sc.DynamicModel(stocks(), mean=0, likelihood="student-t")
    print(model)
    fit = model.sample(seed=1)
    print(fit)

    table = fit.correlation()
    print(table.groupby(table["time"].dt.year)[["mean", "lower", "upper"]].mean().round(3))
    output = Path("output")
    output.mkdir(exist_ok=True)
    fit.plot().savefig(output / "stocks.png", dpi=110)
    fit.plot("sd").savefig(output / "stocks_volatility.png", dpi=110)
    print(f"Wrote {output / 'stocks.png'} and {output / 'stocks_volatility.png'}")


if __name__ == "__main__":
    main()
