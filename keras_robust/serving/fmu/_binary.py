"""Compiles an FMU's sources for this machine."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

_ADVICE = "Or pass `source_only=True`, for an FMU that the importing tool compiles."
# FMI 2.0's name for each system, and the ending of its libraries.
_SYSTEMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}


def find_compiler() -> list[str]:
    """The command in `CC`, or else the first usual one that is installed."""
    chosen = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
    commands = [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]
    if sys.platform not in _SYSTEMS:
        raise OSError(f"FMI 2.0 has no place for a binary of {sys.platform}. {_ADVICE}")
    for command in commands:
        if shutil.which(command[0]):
            return command
    raise OSError(
        f"`export_fmu` found no C compiler; it tried {', '.join(one[0] for one in commands)}. "
        f"Install GCC or Clang, or name one in `CC`. {_ADVICE}"
    )


def binary(compiler: list[str], identifier: str, sources: Mapping[str, str]) -> dict[str, bytes]:
    """The library, by its path in the FMU."""
    system, ending = _SYSTEMS[sys.platform]
    library, bits = f"{identifier}.{ending}", 64 if sys.maxsize > 2**32 else 32
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        command = [*compiler, *flags, f"{identifier}.c", "-o", library, "-lm"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not Path(folder, library).is_file():
            raise OSError(
                f"The C compiler {compiler[0]} failed: {done.stderr[-500:]}\n"
                f"Name another in `CC`. {_ADVICE}"
            )
        return {f"binaries/{system}{bits}/{library}": Path(folder, library).read_bytes()}
