"""The output folder: what may be written there, and how a stopped run is picked up."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from stancorr.inputs.recording import listing
from stancorr.results.files import atomic_path

RECORD = "run.json"


class Folder:
    """A run's results are made in a hidden working folder, and moved out when all are ready.

    Parameters
    ----------
    names
        Every file that the run may write.
    identity
        A digest of its data and options. An unfinished run with the same one is resumed.
    """

    def __init__(self, path: Path, names: list[str], identity: str) -> None:
        self.path = path.expanduser()
        self.work = self.path / ".stancorr-checkpoint"
        self._names, self._identity = [*names, RECORD], identity
        self._state = _read_json(self.work / "state.json")
        self.resumed = self._state.get("identity") == identity

    def check(self, *, overwrite: bool, sources: list[Path]) -> None:
        """Refuse to go on if that would destroy anything unasked."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out must be a folder, but {self.path} is a file")
        read = {source.expanduser().resolve(): source for source in sources}
        for name in self._taken():
            if (self.path / name).is_dir():
                raise ValueError(f"{self.path / name} is a folder; choose another --out")
            if source := read.get((self.path / name).resolve()):
                raise ValueError(f"the results would replace {source}; choose another --out")
        if not overwrite:
            self._refuse_taken()
            if not self.resumed and self._has_checkpoints():
                raise ValueError(
                    f"{self.path} holds an unfinished run with other data or options. Repeat its "
                    "command to resume it, add --overwrite to discard it, or choose another --out"
                )

    def begin(self, seed: int | None) -> int:
        """Claim the folder, and return the run's seed."""
        if not self.resumed:
            if self.work.exists():
                shutil.rmtree(self.work)
            seed = secrets.randbits(32) if seed is None else seed
            self._state = {"identity": self._identity, "seed": seed, "published": []}
            _write_json(self.work / "state.json", self._state)
        return int(self._state["seed"])

    def abandon_if_unused(self) -> None:
        """Leave no trace of a run that failed before it sampled."""
        if not self._has_checkpoints():
            shutil.rmtree(self.work, ignore_errors=True)

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder to write the results in. If that fails, the checkpoint stays."""
        staging = self.work / "staging"
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            yield staging
        except OSError as error:
            shutil.rmtree(staging, ignore_errors=True)
            raise OSError(
                f"the results could not be written to {self.path}: {error.strerror or error}. "
                "Put that right and give the same command again, which resumes from its checkpoint"
            ) from error

    def publish(self, record: dict[str, Any], *, complete: bool, overwrite: bool) -> None:
        """Move the staged results into place. The checkpoint goes once they are complete."""
        if not overwrite:
            self._refuse_taken()  # A file may have appeared during a long run.
        staging = self.work / "staging"
        files = sorted(file.name for file in staging.iterdir())
        _write_json(staging / RECORD, {**record, "complete": complete, "files": files})
        stale = set(self._recorded()) - set(files)
        self._state["published"] = sorted({*self._state["published"], *files, RECORD})
        _write_json(self.work / "state.json", self._state)
        for name in stale:  # An earlier run's differences must not pass for this one's.
            (self.path / name).unlink()
        for name in [*files, RECORD]:
            os.replace(staging / name, self.path / name)
        if complete:
            shutil.rmtree(self.work)

    def _recorded(self) -> list[str]:
        """The files here that an earlier run lists as its own."""
        listed = _read_json(self.path / RECORD).get("files")
        present = [file.name for file in self.path.glob("*") if file.is_file()]
        return [name for name in present if isinstance(listed, list) and name in listed]

    def _taken(self) -> list[str]:
        names = dict.fromkeys(self._names + self._recorded())
        return [name for name in names if os.path.lexists(self.path / name)]

    def _refuse_taken(self) -> None:
        own = self._state["published"] if self.resumed else []
        if taken := [name for name in self._taken() if name not in own]:
            raise ValueError(
                f"{self.path} already has {listing(taken, 3)}. Add --overwrite to replace "
                "existing results, or choose another --out"
            )

    def _has_checkpoints(self) -> bool:
        return any(self.work.glob("*.checkpoint"))


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_path(path, overwrite=True) as scratch:
        scratch.write_text(json.dumps(content, indent=2, default=str) + "\n")
