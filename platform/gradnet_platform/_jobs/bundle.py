"""What a job is sent: this package's code, and a problem or campaign with the files it names."""

import io
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gradnet_core
import gradnet_platform
from gradnet_core import InputError
from gradnet_platform._problem.document import read_document, to_yaml
from gradnet_platform._problem.examples import find_problem
from gradnet_platform._problem.model import map_files
from gradnet_platform._problem.problem import Problem, load_problem
from gradnet_platform._tuning.campaign import Campaign, is_campaign, load_campaign

INPUTS = "job-inputs"
STATEMENT = "gradnet-job.yaml"
MAX_BYTES = 100 << 20  # the most that Ray's dashboard takes in one request
_MIB = 1 << 20


@dataclass(frozen=True)
class Bundle:
    """A validated problem or campaign."""

    source: Problem | Campaign

    @property
    def name(self) -> str:
        return self.source.keys.name

    def files(self) -> list[Path]:
        """The data and Python files that it names."""
        problem = self.source.problem if isinstance(self.source, Campaign) else self.source
        with problem.document.blamed():
            return self.source.files()

    def read(self) -> list[Path]:
        """Those, and the files that state the work."""
        problem = self.source.source if isinstance(self.source, Campaign) else []
        return [self.source.document.path, *problem, *self.files()]

    def check(self) -> None:
        """Read the data and try the user's functions, as the job will."""
        from gradnet_platform._problem.task import build_task
        from gradnet_platform._tuning.tasks import Tasks

        if isinstance(self.source, Campaign):
            Tasks(self.source).check()
        else:
            build_task(self.source)

    def archive(self) -> bytes:
        """The statement and its files, which keep their places relative to each other."""
        files = self.files()
        root = Path(os.path.commonpath([file.parent for file in files] or [Path()]))

        def moved(file: str | Path) -> str:
            return f"{INPUTS}/{Path(file).relative_to(root).as_posix()}"

        if isinstance(self.source, Campaign):
            stated = self.source.stated(moved)
        else:
            stated = map_files(self.source.stated(), moved)
        if missing := [file for file in files if not file.is_file()]:
            self.check()  # its refusal names the key and the line
            raise InputError(f"{missing[0]}: there is no such file. Check the path.")
        return _zipped({STATEMENT: to_yaml(stated).encode(), **{moved(f): f for f in files}})


def load_bundle(source: str, changes: Mapping[str, Any]) -> Bundle:
    """A problem file, a campaign file or a bundled example, with these dotted keys set."""
    path = find_problem(source)
    load = load_campaign if is_campaign(read_document(path)) else load_problem
    return Bundle(load(path, changes))


def code_archive() -> bytes:
    """Both packages as they are installed here. Equal code gives equal bytes, which nodes cache."""
    files = {"sitecustomize.py": Path(__file__).with_name("startup.py")}
    for package in (gradnet_core, gradnet_platform):
        folder = Path(package.__path__[0])
        for file in filter(Path.is_file, folder.rglob("*")):
            name = f"{package.__name__}/{file.relative_to(folder).as_posix()}"
            if "/__pycache__/" not in name and "/." not in name:
                files[name] = file
    return _zipped(files)


def _zipped(members: Mapping[str, Path | bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, member in sorted(members.items()):
            reader = member.open("rb") if isinstance(member, Path) else io.BytesIO(member)
            with reader, archive.open(name, "w", force_zip64=True) as writer:  # with no date
                while buffer.tell() < MAX_BYTES and (block := reader.read(_MIB)):
                    writer.write(block)
    if buffer.tell() >= MAX_BYTES:
        sizes = sorted((f.stat().st_size, f) for f in members.values() if isinstance(f, Path))
        largest = ", ".join(f"{file} ({size / _MIB:,.1f} MiB)" for size, file in sizes[:-4:-1])
        raise InputError(
            f"the upload is too large: Ray takes {MAX_BYTES // _MIB} MiB, compressed. The largest "
            f"files are {largest}. Store them more compactly, as .npz, or copy them to the head "
            "and use `gradnet run --address auto` there."
        )
    return buffer.getvalue()
