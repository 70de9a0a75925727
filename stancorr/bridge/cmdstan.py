"""Find CmdStan, and build a program that is known to start."""

import re
import subprocess
from pathlib import Path

from .backends import cached_build, describe_toolchain
from .source import Source, StanError

_OLDEST = (2, 37)
# What the tools say -> what to do about it
_REMEDIES = {
    r"CXXABI|GLIBCXX|shared librar|Library not loaded": (
        "It needs C++ libraries that are not in reach. If CmdStan came from conda, activate its "
        "environment."
    ),
    r"Killed|[Oo]ut of memory|memory exhausted": "Compiling needs about 3 GB of memory.",
    r"not found|No such file": "CmdStan needs make and a C++ compiler on the PATH.",
}


class ToolchainError(StanError):
    """CmdStan cannot build or start a program, through no fault of the program."""


def require_cmdstan() -> None:
    """Raise a ValueError unless a recent enough CmdStan is installed."""
    try:
        import cmdstanpy

        folder = cmdstanpy.cmdstan_path()
        if (cmdstanpy.cmdstan_version() or _OLDEST) < _OLDEST:
            raise ValueError(f"The CmdStan in {folder} is too old.")
    except (ImportError, ValueError) as error:
        raise ValueError(
            "engine='cmdstan' needs CmdStan 2.37 or newer. Set CMDSTAN to its folder, install it "
            f"with `python -m cmdstanpy.install_cmdstan`, or use engine='stanli'. ({error})"
        ) from None


def executable(source: Source, name: str) -> Path:
    """The compiled program, from the cache if it is there."""
    import cmdstanpy

    folder = cmdstanpy.cmdstan_path()
    toolchain = describe_toolchain(folder, str(cmdstanpy.cmdstan_version()))
    try:
        file = cached_build(source, toolchain, lambda f: Path(cmdstanpy.compile_stan_file(f)))
    except (OSError, RuntimeError, ValueError) as error:
        raise ToolchainError(
            _explain(f"CmdStan in {folder} cannot compile {name}", error)
        ) from None
    try:
        cmdstanpy.utils.cmdstan.windows_tbb_path()
        subprocess.run([file, "info"], check=True, capture_output=True, errors="replace")
    except (OSError, subprocess.CalledProcessError) as error:
        said = getattr(error, "stderr", "") or error
        raise ToolchainError(_explain(f"CmdStan's build of {name} cannot start", said)) from None
    return file


def _explain(failure: str, output: object) -> str:
    """The few lines that matter of a long console log, and the remedy if it is known."""
    lines = [line.strip() for line in str(output).splitlines() if line.strip()]
    telling = re.compile("|".join([r"\berror:|undefined reference|\*\*\*", *_REMEDIES]))
    cause = "\n".join(line[:300] for line in ([*filter(telling.search, lines)][:3] or lines[-3:]))
    remedy = next((text for sign, text in _REMEDIES.items() if re.search(sign, cause)), "")
    return f"{failure}:\n{cause}\n{remedy}".strip()
