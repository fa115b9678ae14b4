"""The bundled problems: a folder each, holding `problem.yaml` and its data."""

import shutil
from os import PathLike
from pathlib import Path

from gradnet_core import InputError
from gradnet_core._internal import suggestion

_FOLDER = Path(__file__).parent.parent / "examples"


def examples() -> dict[str, str]:
    """Each example's name, with the description on its first line."""
    files = sorted(_FOLDER.glob("*/problem.yaml"))
    return {
        file.parent.name: file.read_text("utf-8").splitlines()[0].lstrip("# ") for file in files
    }


def find_problem(source: str | PathLike[str], folder: Path = Path()) -> Path:
    """The file that this names: a path from `folder`, a folder with problem.yaml, or an example."""
    path = folder / Path(source).expanduser()
    if path.is_file():
        return path
    if str(source) in examples():
        return _FOLDER / source / "problem.yaml"
    if (path / "problem.yaml").is_file():
        return path / "problem.yaml"
    if path.suffix:
        raise InputError(
            f"{path}: there is no such file. Check the path, or see `gradnet examples`."
        )
    raise InputError(
        f"{str(source)!r} is neither a file nor a bundled example. {suggestion(source, examples())}"
    )


def copy_example(name: str, folder: Path) -> Path:
    """Copy an example's files into a folder, overwriting nothing. Returns the problem file."""
    if name not in examples():
        raise InputError(f"no example is called {name!r}. {suggestion(name, examples())}")
    files = [file for file in (_FOLDER / name).iterdir() if file.is_file()]
    if taken := [folder / file.name for file in files if (folder / file.name).exists()]:
        raise InputError(f"{taken[0]} exists already. Name another folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    return folder / "problem.yaml"
