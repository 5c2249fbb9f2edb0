"""Writes files so that a failure leaves none half done."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path


def write_all(folder: str | os.PathLike, contents: Mapping[str, str | bytes]) -> None:
    """Writes each file's contents into the folder, which is made if it is missing."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as staging:
        for file, content in contents.items():
            if Path(folder, file).is_dir():
                raise IsADirectoryError(f"Cannot write {Path(folder, file)}: it is a folder.")
            with Path(staging, file).open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
        for file in contents:
            Path(staging, file).replace(Path(folder, file))
