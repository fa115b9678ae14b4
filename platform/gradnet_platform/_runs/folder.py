"""Claiming an output folder: never over an old result unasked, and only the same work resumed."""

import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gradnet_core import InputError
from gradnet_platform._atomic import write_json
from gradnet_platform._problem.document import flattened
from gradnet_platform._problem.model import map_files
from gradnet_platform._problem.problem import Problem
from gradnet_platform._problem.task import data_hash, file_hash
from gradnet_platform._runs.results import NODES, RESULT_FILES
from gradnet_platform._tracking.delivery import JOURNAL

FORMAT = 1
_LOCK = ".lock"
FREE_TO_CHANGE = ("name", "resources", "output", "train.device", "smoothing.chunk")
CAMPAIGN_FILES = ("campaign.json", "best.yaml", "trials.csv", "search.png")
_BY_KIND = {
    "run": (*RESULT_FILES, "checkpoints", "restarts", "tensorboard", "tracking"),
    "campaign": (*CAMPAIGN_FILES, *RESULT_FILES, "checkpoints", "trials", "tracking"),
}
FRONT_FILES = ("front.csv", "front.png")
WRITTEN = tuple(dict.fromkeys((*_BY_KIND["run"], *_BY_KIND["campaign"], *FRONT_FILES)))


class Folder:
    """The output folder of a run or a campaign, which is checked on creation.

    Attributes:
        names: What this work may write: that of its `kind`, and `extra`.
        manifest: What the work began with, if there is some to resume.
    """

    def __init__(
        self,
        out: Path,
        kind: str,
        inputs: Sequence[Path],
        resume: bool,
        overwrite: bool,
        extra: Sequence[str] = (),
    ) -> None:
        self.out, self._file, self._inputs = out, f"checkpoints/{kind}.json", inputs
        self._flags = {"resume": resume, "overwrite": overwrite}
        # An input is often called nodes.csv, and few results need that name.
        theirs = (out / NODES).exists() and NODES not in self._earlier()
        self.names = [name for name in (*_BY_KIND[kind], *extra) if name != NODES or not theirs]
        self.manifest = self._check()

    @contextmanager
    def claimed(self, contents: Mapping[str, Any]) -> Iterator[None]:
        """Lock it. Unless resuming, remove what earlier work wrote, and write the manifest."""
        with locked(self.out):
            if not self._check():
                clear(self.out, [*self._earlier(), *self.names])
                manifest = {"format": FORMAT, **contents, "written": self.names}
                write_json(self.out / self._file, manifest)
            yield

    def _check(self) -> dict[str, Any] | None:
        names = [*self.names, *self._earlier()]
        return check_folder(self.out, self._file, names, self._inputs, **self._flags)

    def _earlier(self) -> list[str]:
        """What the work that is there has written, whatever its kind."""
        names = []
        for kind, usual in _BY_KIND.items():
            if (file := self.out / f"checkpoints/{kind}.json").is_file():
                names += [name for name in usual if name != NODES]
                with suppress(InputError):
                    listed = _read_manifest(file).get("written", ())
                    names += [name for name in WRITTEN if name in listed]
        return names


def identity(problem: Problem, values: Mapping[str, Any]) -> dict[str, Any]:
    """What decides the answer, under dotted keys. Files count by content, not by path."""
    flat = flattened(map_files(values, file_hash))
    kept = {
        key: value
        for key, value in flat.items()
        if not f"{key}.".startswith(tuple(f"{k}." for k in FREE_TO_CHANGE))
    }
    return {
        **json.loads(json.dumps(kept)),
        "the input files": data_hash(problem.changed({"output": {}})),
    }


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The keys in which two identities differ."""
    return sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))


def check_folder(
    out: Path,
    manifest: str,
    written: Sequence[str],
    inputs: Sequence[Path],
    *,
    resume: bool,
    overwrite: bool,
) -> dict[str, Any] | None:
    """Refuse a folder that may not be used. Returns its manifest if there is work to resume.

    `written` are the names that this kind of work writes, and `inputs` the files that it reads.
    """
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other. Give one.")
    if blocked := [path for path in (out, *out.parents) if path.exists() and not path.is_dir()]:
        raise InputError(f"{blocked[0]} is a file. Give a folder to --out.")
    if resume and (out / manifest).is_file():
        return _read_manifest(out / manifest)
    ours = [(out / name).resolve() for name in written]
    if lost := [
        file for file in inputs if any(file.resolve().is_relative_to(path) for path in ours)
    ]:
        raise InputError(
            f"the result would replace {lost[0]}, which is an input. Give another --out."
        )
    used = (out / manifest).is_file() or (out / JOURNAL).is_file()
    if not used and (theirs := [name for name in written if (out / name).is_dir()]):
        raise InputError(
            f"{out / theirs[0]} is not from GradNet, and a result needs that name. Give "
            "another --out."
        )
    if (there := [name for name in written if (out / name).exists()]) and not overwrite:
        can_resume = ", or --resume to go on with it" if (out / manifest).is_file() else ""
        raise InputError(
            f"{out} already holds {there[0]}. Give another --out, or --overwrite to replace "
            f"it{can_resume}."
        )
    return None


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = FileLock(out / _LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"another run is writing to {out}. Wait for it, or give another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"{out} cannot be written to ({error.strerror}). Give another --out."
        ) from None
    with lock:
        yield


def clear(out: Path, written: Sequence[str]) -> None:
    """Remove these files and folders of an output folder."""
    for path in (out / name for name in written):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(path.read_text("utf-8"))
        version = int(manifest["format"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, so this cannot be resumed. Start again with --overwrite."
        ) from None
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a later release. Upgrade gradnet-platform."
        )
    return manifest
