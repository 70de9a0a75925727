"""Refuse a fit that cannot fit in memory, before any of it is spent."""

from stancorr.memory import require_memory

from .specification import Problem

# Stan keeps a value and an adjoint for every intermediate, which comes to about this many bytes
# for each factor entry and observation, each curve and time, and each entry of a dense kernel.
_PER_TERM, _PER_POINT, _PER_KERNEL_ENTRY = 200, 600, 500


def check_memory(problem: Problem, draws: int, workers: int) -> None:
    """``draws`` counts over all chains, and each of the ``workers`` holds its own density."""
    times, data = len(problem.times), problem.observations
    sds = problem.channels if problem.covariance else problem.n_tau
    stored = 8 * draws * times * (len(problem.structure.pair_entries) + problem.n_mu + sds)
    terms = problem.n_entries * data.load.size
    terms += int((problem.structure.sizes**2).sum()) * len(data.partial_at) // 4
    working = _PER_TERM * terms + _PER_POINT * len(problem.process_of_curves) * times
    if not problem.kernels.is_markov:
        working += _PER_KERNEL_ENTRY * times**2
    fixes = "fewer channels or band=, fewer time points (decimate), or fewer "
    fixes += "draws" if stored > workers * working else "cores"
    if not problem.kernels.is_markov:
        fixes += "; the Matern kernel also needs far less than the powered exponential"
    advice = f"Its draws take {stored / 1e9:.1f} GB. Use {fixes}."
    require_memory(stored, "This fit", advice, per_worker=working, workers=workers)
