"""Opens a path as one file, or an archive as the files in it. Nothing is unpacked to the disk."""

import contextlib
import functools
import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from keras_robust.identification.reading._names import DataError, opening

MOST_BYTES = 2_000_000_000  # An archive may unpack to at most this size.
_MOST_MEMBERS = 10_000
_CHUNK = 1 << 22


class Source(NamedTuple):
    label: str  # Messages call it this.
    name: PurePosixPath  # Its suffix tells the format.
    open: Callable[[], contextlib.AbstractContextManager]  # It opens a binary stream.
    is_member: bool = False  # If so, it lies in a ZIP archive, which may hold other things too.

    @contextlib.contextmanager
    def whole(self) -> Iterator[IO[bytes]]:
        """Opens the file for a reader that seeks, which a compressed stream would make slow."""
        with self.open() as stream:
            file = stream if isinstance(stream, io.BufferedReader) else io.BytesIO(stream.read())
            if zipfile.is_zipfile(file):  # Workbooks and NumPy's files are archives too.
                with opening("a readable file"), zipfile.ZipFile(file) as archive:
                    require_small(sum(member.file_size for member in archive.infolist()))
            file.seek(0)
            yield file


def require_small(size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"it unpacks to more than {MOST_BYTES / 1e9:g} GB, which is the limit. If it is "
            "meant to, unpack it yourself or export fewer values"
        )


def _from_gzip(path: Path) -> Source:
    with opening("a readable gzip file"), path.open("rb") as file:
        with gzip.open(file) as stream:
            stream.read(1)
        # The last four bytes give the size, but only of the last part, and only modulo 2³².
        file.seek(-4, io.SEEK_END)
        require_small(int.from_bytes(file.read(), "little"))
        file.seek(0)
        with gzip.open(file) as stream:
            while stream.read(_CHUNK):
                require_small(stream.tell())
    return Source(str(path), PurePosixPath(path.stem), functools.partial(gzip.open, path))


@contextlib.contextmanager
def _member(path: Path, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        yield stream


def _from_zip(path: Path) -> list[Source]:
    with opening("a readable ZIP archive"), zipfile.ZipFile(path) as archive:
        # Python reads no more of a member than the size that it declares.
        require_small(sum(member.file_size for member in archive.infolist()))
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not Path(member.filename).name.startswith(".")
        ]
        if not 0 < len(members) <= _MOST_MEMBERS:
            raise DataError(f"it holds {len(members):,} files, and not 1 to {_MOST_MEMBERS:,}")
        if damaged := archive.testzip():
            raise DataError(f"{damaged!r} in it is damaged")
    return [
        Source(
            f"{path}/{member.filename}" if len(members) > 1 else str(path),
            PurePosixPath(member.filename),
            functools.partial(_member, path, member),
            is_member=len(members) > 1,
        )
        for member in members
    ]


def sources_of(path: Path) -> list[Source]:
    if not path.is_file():
        raise DataError("it is a folder" if path.is_dir() else "there is no such file")
    if path.suffix.lower() == ".gz":
        return [_from_gzip(path)]
    if path.suffix.lower() == ".zip":
        return _from_zip(path)
    return [Source(str(path), PurePosixPath(path.name), functools.partial(path.open, "rb"))]
