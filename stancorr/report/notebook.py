"""How fits and comparisons show in a notebook: briefly, and without drawing anything."""

from stancorr.results.comparison import Comparison
from stancorr.results.fit import Fit

from . import findings, methods
from .markup import Html, bullets, facts, table, tag


def fit_html(fit: Fit) -> str:
    summary = repr(fit).partition("\n")[0]
    known = methods.data_facts(fit)
    if formula := fit.settings.get("formula"):
        known = {"Formula": formula} | known
    checks = table(methods.checks(fit))
    return _box(tag("p", tag("strong", summary)), facts(known), checks, bullets(fit._complaints()))


def comparison_html(result: Comparison) -> str:
    lines = findings.of_comparison(result, result.timing())
    return _box(tag("p", tag("strong", repr(result))), bullets(lines[1:]))


def _box(*parts: Html) -> str:
    # The classes keep MathJax, in its versions 2 and 3, from reading names as formulas.
    return str(tag("div", *parts, class_="tex2jax_ignore mathjax_ignore"))
