"""The user's own functions, carried by value so that workers need no shared disk."""

import ast
import atexit
import importlib
import importlib.util
import shutil
import sys
import tempfile
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gradnet_core import GradNetError, InputError
from gradnet_core._internal import suggestion

_MODULE = "_gradnet_user_loss"
_imported_from: list[Path] = []  # the folder of the loss that this process imported last


class UserCode:
    """The Python files of one folder. A pickled copy holds them, and the files that they need."""

    def __init__(self, folder: Path, dtype: str) -> None:
        self._home = self._folder = folder
        self._dtype = dtype
        self._contents: dict[str, bytes] = {}
        self._modules: dict[tuple[str, str], Any] = {}  # by file and device

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_modules": {}}

    def function(self, stated: str, files: Sequence[str], key: str) -> "UserFunction":
        """The function that `file.py:name` names, checked by importing its file."""
        file, _, name = stated.rpartition(":")
        needed = needed_files(stated, files, key)
        self._contents |= {str(path.relative_to(self._home)): path.read_bytes() for path in needed}
        module = self.module(Path(file).name, "cpu", key)
        if not callable(getattr(module, name, None)):
            own = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == _MODULE]
            raise InputError(f"{file} has no function {name!r}. {suggestion(name, own)}", key)
        return UserFunction(self, Path(file).name, name, key)

    def module(self, file: str, device: str, key: str) -> Any:
        """The file, imported once for each device."""
        if not self._modules:
            self._folder = self._local_copy()
            _forget_modules(self._folder, self._contents)
        if _imported_from != [self._folder]:
            _switch_to(self._folder)
        if (file, device) not in self._modules:
            self._modules[file, device] = self._import(file, device, key)
        return self._modules[file, device]

    def explain(self, error: BaseException) -> str | None:
        """The error in one line, with the place in the user's files, if it came through them."""
        names = {str(self._folder / name): self._home / name for name in self._contents}
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in names]
        if not frames:
            return None
        return (
            f"{names[frames[-1].filename]}, line {frames[-1].lineno}: {type(error).__name__}: "
            f"{error}"
        )

    def _local_copy(self) -> Path:
        here = {self._home / name: content for name, content in self._contents.items()}
        if all(path.is_file() and path.read_bytes() == content for path, content in here.items()):
            return self._home
        folder = Path(tempfile.mkdtemp(prefix="gradnet-loss-")).resolve()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for name, content in self._contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    def _import(self, file: str, device: str, key: str) -> Any:
        import torch

        from gradnet_core._internal import seeded, tensors_like

        path = self._folder / file
        module: Any = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(_MODULE, None))
        module.__file__, sys.modules[_MODULE] = str(path), module
        like = torch.empty(0, dtype=getattr(torch, self._dtype), device=device)
        try:
            code = compile(self._contents[file], path, "exec", dont_inherit=True)
            # Every process imports it anew, and must come by the same numbers.
            with tensors_like(like, draw_on_cpu=True), seeded(0, like.device):
                exec(code, vars(module))
        except (Exception, SystemExit) as error:
            if isinstance(error, GradNetError):
                raise
            raise InputError(
                f"importing it failed at {self.explain(error) or error}", key
            ) from None
        return module


class UserFunction:
    """Calls a function of the user's, whose last argument is a network."""

    def __init__(self, code: UserCode, file: str, name: str, key: str) -> None:
        self._code, self._file, self.__name__, self._key = code, file, name, key

    def __call__(self, *arguments: Any) -> Any:
        return self.load_on(str(arguments[-1].weights.device))(*arguments)

    @property
    def __wrapped__(self) -> Any:
        return self.load_on("cpu")

    def load_on(self, device: str) -> Any:
        """The function itself, from its file as imported for this device."""
        return getattr(self._code.module(self._file, device, self._key), self.__name__)


def needed_files(stated: str, files: Sequence[str], key: str) -> list[Path]:
    """A function's file, the modules beside it that it imports at any depth, and its data files."""
    file = Path(stated.rpartition(":")[0])
    if not file.is_file():
        raise InputError(
            f"{file}: there is no such file. Paths are relative to the problem file.", key
        )
    found = [file]
    for path in found:  # grows as it goes
        found.extend(
            new
            for new in dict.fromkeys(_imported_files(path, file.parent, key))
            if new not in found
        )
    for name in files:
        if (
            Path(name).is_absolute()
            or ".." in Path(name).parts
            or not (file.parent / name).is_file()
        ):
            raise InputError(
                f"{name!r} is not a file in or below {file.parent}. Put it beside the loss.",
                f"{key.rpartition('.')[0]}.files",
            )
        found.append(file.parent / name)
    return list(dict.fromkeys(found))


def _imported_files(path: Path, root: Path, key: str) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes(), path)
    except (SyntaxError, ValueError) as error:
        place = f"{path}, line {getattr(error, 'lineno', None) or 1}"
        raise InputError(
            f"{place}: this is not valid Python ({getattr(error, 'msg', error)}). Correct it.", key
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


def _forget_modules(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Forget the modules of these names that came with an earlier problem."""
    folders = [*_imported_from, folder]
    for name in {Path(name).parts[0].removesuffix(".py") for name in contents}:
        for module in [m for m in sys.modules if m.partition(".")[0] == name]:
            file = getattr(sys.modules[module], "__file__", None)
            if file is None or any(Path(file).is_relative_to(known) for known in folders):
                del sys.modules[module]
    importlib.invalidate_caches()


def _switch_to(folder: Path) -> None:
    """Make this folder's modules importable, in place of another's."""
    for old in _imported_from:
        if str(old) in sys.path:
            sys.path.remove(str(old))
    _imported_from[:] = [folder]
    sys.path.insert(0, str(folder))
