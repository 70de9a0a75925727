"""The shared-kernel model in words, and as the settings that a fit records."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from stancorr.models.distributions import InverseGamma, Matern, Process
from stancorr.models.prepared import Prepared

from .specification import Problem


def process_settings(problem: Problem) -> dict[str, Any]:
    def settings(process: Process) -> dict[str, Any]:
        return {
            "kernel": "matern" if isinstance(process.kernel, Matern) else "powered-exponential",
            **asdict(process.kernel),
            "level": process.level,
            **({"per_row": True} if process.per_row and problem.per_row else {}),
            "amplitude": asdict(process.amplitude),
            "length_scale": asdict(process.length_scale),
        }

    return {block.name: settings(problem.processes[block.process]) for block in problem.blocks}


def process_names(prepared: Prepared, problem: Problem) -> list[str]:
    """A row's own process is named for the row's channel."""
    names = [block.name for block in problem.blocks]
    if problem.per_row:
        rows = problem.moving_rows.nonzero()[0]
        channels = (prepared.recording.channels[problem.structure.order[i]] for i in rows)
        names[-len(rows) :] = (f"corr[{channel}]" for channel in channels)
    return names


def describe(
    prepared: Prepared, problem: Problem, settings: Mapping[str, Any], family: str
) -> list[str]:
    """The likelihood and the priors, with every term that enters the density."""
    student = family == "student-t"
    matrix = "L(t) L(t)'" if problem.covariance else "diag(sd(t)) L(t) L(t)' diag(sd(t))"
    lines = [prepared.heading(), "Likelihood"]
    lines.append(f"  y(t) ~ {'StudentT(nu, ' if student else 'Normal('}mean(t), {matrix})")
    if student and (problem.sd or problem.covariance):
        lines.append("  that matrix is the scale; the fit reports sd(t) x sqrt(nu / (nu - 2))")
    elif student:
        lines.append("  that matrix is the covariance; the scale is (nu - 2) / nu times it")
    lines.append(f"  weight = {problem.weight:.3g} ({settings['weight_source']})")
    lines += prepared.restrictions()
    lines.append(
        "Priors (channels standardised, time scaled to [0, 1])"
        if settings["standardised"]
        else "Priors (in the data's units)"
    )
    rows = "GP(identity" if problem.covariance else "UnitVectorGP(identity"
    for key, head in (
        ("mean", "mean(t) ~ GP(0"),
        ("sd", "log sd(t) ~ GP(0"),
        ("corr", f"rows of L(t) ~ {rows}"),
    ):
        if process := getattr(problem, key):
            lines += _process_lines(head, process)
    lines += ["    each row has its own amplitude and length_scale"] * problem.per_row
    lines.append("    diagonal of L(t) > 0")
    if not problem.covariance:
        counted = "every entry of a row" if problem.count_all else "each row's free coordinates"
        correction = "with" if problem.row_free.any() else "without"
        why = " (level=0)" if problem.corr.level == 0 else ""
        lines.append(f"    normaliser counts {counted}, {correction} the roughness correction{why}")
    if student:
        lines.append("  nu ~ Gamma(shape=2, rate=0.1), nu > 2")
    return lines


def _process_lines(head: str, process: Process) -> list[str]:
    constant = f" + {process.level:g}^2" if process.level else ""
    amplitude = "amplitude^2" if isinstance(process.amplitude, InverseGamma) else "amplitude"
    return [
        f"  {head}, amplitude^2 {process.kernel}{constant})",
        f"    {amplitude} ~ {process.amplitude}",
        f"    length_scale ~ {process.length_scale}",
    ]
