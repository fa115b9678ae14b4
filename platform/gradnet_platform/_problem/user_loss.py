"""A loss in the user's own file, carried by value so that workers need no shared disk."""

import ast
import atexit
import importlib
import importlib.util
import shutil
import sys
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from gradnet_core import GradNetError, InputError
from gradnet_core._internal import suggestion

_KEY = "objective.python"
_MODULE = "_gradnet_user_loss"
_imported_from: list[Path] = []  # the folder of the loss that this process imported last


class UserLoss:
    """Calls `file.py:function`. A pickled copy holds that file and those it needs beside it."""

    def __init__(self, objective: Mapping[str, Any]) -> None:
        file, _, self.__name__ = objective["python"].rpartition(":")
        self._file = Path(file)
        self._contents = {
            str(p.relative_to(self._file.parent)): p.read_bytes() for p in loss_files(objective)
        }
        self._folder = self._file.parent
        self._function: Any = self._import()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": None}

    def __call__(self, network: Any) -> Any:
        if self._function is None:
            self._folder = self._local_copy()
            self._function = self._import()
        return self._function(network)

    def explain(self, error: BaseException) -> str | None:
        """The error in one line, with the place in the user's files, if it came through them."""
        names = {str(self._folder / name): self._file.parent / name for name in self._contents}
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in names]
        if not frames:
            return None
        return (
            f"{names[frames[-1].filename]}, line {frames[-1].lineno}: {type(error).__name__}: "
            f"{error}"
        )

    def _local_copy(self) -> Path:
        here = {self._file.parent / name: content for name, content in self._contents.items()}
        if all(path.is_file() and path.read_bytes() == content for path, content in here.items()):
            return self._file.parent
        folder = Path(tempfile.mkdtemp(prefix="gradnet-loss-")).resolve()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for name, content in self._contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    def _import(self) -> Any:
        from gradnet_core._internal import seeded

        _switch_to(self._folder, self._contents)
        path = self._folder / self._file.name
        module: Any = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(_MODULE, None))
        module.__file__, sys.modules[_MODULE] = str(path), module
        try:
            code = compile(self._contents[self._file.name], path, "exec", dont_inherit=True)
            with seeded(0):  # every worker imports it anew, and must get the same loss
                exec(code, vars(module))
        except (Exception, SystemExit) as error:
            if isinstance(error, GradNetError):
                raise
            raise InputError(
                f"importing it failed at {self.explain(error) or error}", _KEY
            ) from None
        function = getattr(module, self.__name__, None)
        if not callable(function):
            own = [
                name
                for name, value in vars(module).items()
                if getattr(value, "__module__", None) == _MODULE
            ]
            raise InputError(
                f"{self._file} has no function {self.__name__!r}. {suggestion(self.__name__, own)}",
                _KEY,
            )
        return function


def loss_files(objective: Mapping[str, Any]) -> list[Path]:
    """The loss's file, the modules beside it that it imports at any depth, and its data files."""
    file = Path(objective["python"].rpartition(":")[0])
    if not file.is_file():
        raise InputError(
            f"{file}: there is no such file. Paths are relative to the problem file.", _KEY
        )
    found = [file]
    for path in found:  # grows as it goes
        found.extend(
            new for new in dict.fromkeys(_imported_files(path, file.parent)) if new not in found
        )
    for name in objective.get("files", []):
        if (
            Path(name).is_absolute()
            or ".." in Path(name).parts
            or not (file.parent / name).is_file()
        ):
            raise InputError(
                f"{name!r} is not a file in or below {file.parent}. Put it beside the loss.",
                "objective.files",
            )
        found.append(file.parent / name)
    return list(dict.fromkeys(found))


def _imported_files(path: Path, root: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes(), path)
    except (SyntaxError, ValueError) as error:
        place = f"{path}, line {getattr(error, 'lineno', None) or 1}"
        raise InputError(
            f"{place}: this is not valid Python ({getattr(error, 'msg', error)}). Correct it.", _KEY
        ) from None
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
        for alias in node.names:
            folder = path.parents[min(level, len(path.parents)) - 1] if level else root
            for part in filter(None, f"{package}.{alias.name}".split(".")):
                files = (folder / f"{part}.py", folder / part / "__init__.py")
                yield from (file for file in files if file.is_file() and file.is_relative_to(root))
                folder /= part


def _switch_to(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Make this folder's modules importable, and forget those of an earlier loss."""
    for old in _imported_from:
        if str(old) in sys.path:
            sys.path.remove(str(old))
    folders = [*_imported_from, folder]
    for name in {Path(name).parts[0].removesuffix(".py") for name in contents}:
        for module in [m for m in sys.modules if m.partition(".")[0] == name]:
            file = getattr(sys.modules[module], "__file__", None)
            if file is None or any(Path(file).is_relative_to(known) for known in folders):
                del sys.modules[module]
    _imported_from[:] = [folder]
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
