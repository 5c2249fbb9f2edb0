"""Compiles an FMU's sources, for this machine or for others."""

import importlib.util
import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from keras_robust import _arguments

_ADVICE = "Or pass `source_only=True`, for an FMU that the importing tool compiles."
_FLAGS = "-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"
_ENDINGS = {"linux": "so", "darwin": "dylib", "win": "dll"}
# FMI 2.0's platforms, as Zig names them. It has one name for both kinds of Mac.
_TARGETS = {
    "linux64": ("x86_64-linux-gnu.2.17",),
    "win64": ("x86_64-windows-gnu",),
    "darwin64": ("x86_64-macos.11.0", "aarch64-macos.11.0"),
    "linux32": ("x86-linux-gnu.2.17",),
    "win32": ("x86-windows-gnu",),
}
_PAGE_BITS = 14


class Build(NamedTuple):
    """The commands that compile the binary for one platform."""

    platform: str
    compilers: list[list[str]]  # There is one for each kind of processor.


def _own_platform() -> str:
    return sys.platform.removesuffix("32") + ("64" if sys.maxsize > 2**32 else "32")


def _build(platform: str) -> Build:
    """Finds the compiler for a platform.

    This machine's binary comes from `CC`, or else from a usual compiler, or else from Zig.
    """
    has_zig, tried = importlib.util.find_spec("ziglang") is not None, ""
    zig = [sys.executable, "-m", "ziglang", "cc", "-s"]
    if platform == _own_platform():
        chosen = shlex.split(os.environ.get("CC", ""), posix=os.name == "posix")
        commands = [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]
        for command in commands:
            if shutil.which(command[0]):
                return Build(platform, [command])
        if has_zig and not chosen:
            return Build(platform, [zig])
        tried = f"; it tried {', '.join(one[0] for one in commands)}"
    elif has_zig:
        return Build(platform, [[*zig, "-target", target] for target in _TARGETS[platform]])
    raise OSError(
        f"Found no C compiler for {platform}{tried}. Install `keras_robust[fmu]`, which has one "
        f"for every platform. {_ADVICE}"
    )


def builds_for(platforms: Sequence[str] | None) -> list[Build]:
    if platforms is None and _own_platform() not in _TARGETS:
        raise OSError(f"FMI 2.0 has no place for a binary of {sys.platform}. {_ADVICE}")
    names = [_own_platform()] if platforms is None else platforms
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names or any(x not in [*_TARGETS] for x in names):
        raise _arguments.refuse("platforms", platforms, f"a list of some of {[*_TARGETS]}")
    return [*map(_build, dict.fromkeys(names))]


def _compiled(compiler: list[str], source: str, library: str, sources: Mapping[str, str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for file, text in sources.items():
            Path(folder, file).write_text(text, encoding="utf-8")
        command = [*compiler, *_FLAGS, source, "-o", library, "-lm"]
        # MinGW's GCC would otherwise need a DLL of its own, for its thread-local memory.
        command += ["-static"] if library.endswith(".dll") and "ziglang" not in compiler else []
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not Path(folder, library).is_file():
            raise OSError(
                f"The C compiler {shlex.join(compiler)} failed: {done.stderr[-500:]}\n{_ADVICE}"
            )
        return Path(folder, library).read_bytes()


def _universal(libraries: list[bytes]) -> bytes:
    """Joins Mach-O files for several processors: a table, and then each on a page boundary."""
    page, table, body = 1 << _PAGE_BITS, struct.pack(">II", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        processor = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", *processor, page + len(body), len(library), _PAGE_BITS)
        body += library + bytes(-len(library) % page)
    return table.ljust(page, b"\0") + body


def binaries(builds: list[Build], identifier: str, sources: Mapping[str, str]) -> dict[str, bytes]:
    """Returns each library, by its path in the FMU."""
    found = {}
    for platform, compilers in builds:
        library = f"{identifier}.{_ENDINGS[platform[:-2]]}"
        each = [_compiled(one, f"{identifier}.c", library, sources) for one in compilers]
        found[f"binaries/{platform}/{library}"] = each[0] if len(each) == 1 else _universal(each)
    return found
