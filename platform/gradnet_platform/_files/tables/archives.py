"""Opening the zip archives that .npz and .xlsx files are."""

import io
import zipfile

from gradnet_platform._files.limits import unpacked_limit
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source


def open_archive(source: Source[FileOptions]) -> zipfile.ZipFile:
    """The archive, unless it is a bomb. `zipfile` never reads past a member's stated size."""
    with source.parsing("a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(source.data))
    size = sum(member.file_size for member in archive.infolist())
    source.check_size(size, unpacked_limit(source.path.stat().st_size), "bytes when unpacked")
    return archive
