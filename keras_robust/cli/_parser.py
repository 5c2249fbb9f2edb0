"""Defines the command's arguments. It imports nothing heavy, so that `--help` answers at once."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from keras_robust import __version__

_FORMATS = "a text table, a workbook, Parquet, .mat, .npz or HDF5, perhaps in .gz or .zip"
_KINDS = "held", "interpolated", "on_change"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"keras-robust: error: {message}. See `{self.prog} --help`.\n")


def _number(kind: type, least: float, expected: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, received {text!r}")

    return convert


_POSITIVE = _number(float, 1e-300, "a number above 0")
_COUNT, _INDEX = _number(int, 1, "an integer above 0"), _number(int, 0, "an integer from 0")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a log")
    text = "the time's column, or 'none' to take the rows in order (default: it is found)"
    group.add_argument("--time", metavar="NAME", help=text)
    text = "the column that marks bad values, or 'none' (default: it is found)"
    group.add_argument("--quality", metavar="NAME", help=text)
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if it is ambiguous"
    )
    order = group.add_mutually_exclusive_group()
    for flag, value, month in (
        ("--day-first", True, "February"),
        ("--month-first", False, "January"),
    ):
        text = f"01/02/2026 is in {month}"
        order.add_argument(flag, dest="day_first", action="store_const", const=value, help=text)


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help=_FORMATS)
    _add_reading(parser)


def _between(text: str) -> tuple[str, str]:
    name, _, kind = text.rpartition("=")
    if (kind := kind.replace("-", "_")) not in _KINDS:
        raise argparse.ArgumentTypeError(f"expected one of {', '.join(_KINDS)}, received {text!r}")
    return name, kind


def _add_identify(parser: argparse.ArgumentParser) -> None:
    text = f"{_FORMATS}. Each is one record if it holds every column; otherwise they are joined"
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help=text)
    for flag in ("--inputs", "--outputs"):
        text = "columns, by name or by number from 1. Only MATLAB's iddata needs none"
        parser.add_argument(flag, nargs="+", metavar="NAME", help=text)
    text = "the folder for fit.keras and report.html"
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help=text)
    _add_reading(parser)
    group = parser.add_argument_group("fitting (each is chosen from the data by default)")
    group.add_argument("--state-units", type=_COUNT, metavar="N")
    group.add_argument("--neurons", type=_INDEX, metavar="N")
    group.add_argument(
        "--delay", type=_INDEX, nargs="+", metavar="N", help="dead times, in samples"
    )
    for flag in ("--feedthrough", "--feedback", "--noise-model"):
        group.add_argument(flag, action=argparse.BooleanOptionalAction)
    group.add_argument("--keep-faults", action="store_true", help="keep spikes and stuck samples")
    text = "resample the log to this, or give a log with no times this rate"
    group.add_argument("--sample-time", type=_POSITIVE, metavar="SECONDS", help=text)
    text = f"what all inputs, or the named column, do between values: {', '.join(_KINDS)}"
    group.add_argument("--between", type=_between, nargs="+", metavar="[NAME=]KIND", help=text)
    text = "the inputs at which the plant rested before the log"
    number = _number(float, -1e308, "a number")
    group.add_argument("--u-before", type=number, nargs="+", metavar="VALUE", help=text)
    parser.add_argument("--gain", type=_POSITIVE, help="a Lipschitz bound for the model to meet")
    parser.add_argument("--compact", action="store_true", help="end with one small model")
    text = "end with one small model whose proven gain is low"
    parser.add_argument("--tighten", action="store_true", help=text)
    text = "the share by which --tighten may raise the error (default: 0.1)"
    parser.add_argument("--max-loss", type=_number(float, 0, "a number from 0"), help=text)
    parser.add_argument("--max-seconds", type=_POSITIVE, default=600.0, metavar="SECONDS")
    parser.add_argument("--seed", type=_INDEX, default=0)
    parser.add_argument(
        "--jobs", type=_COUNT, metavar="N", help="fits at once (default: the cores)"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", type=Path, help="a saved fit, or the folder that identify wrote")
    text = "the files of one log, with the inputs and perhaps the measured outputs"
    parser.add_argument("logs", nargs="+", type=Path, metavar="LOG", help=text)
    parser.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    for flag in ("--inputs", "--outputs"):
        parser.add_argument(flag, nargs="+", metavar="NAME", help="default: the fit's own names")
    text = "predict from the outputs so many samples back (default: a free run from the first few)"
    parser.add_argument("--steps-ahead", type=_COUNT, metavar="N", help=text)
    _add_reading(parser)


def _add_certify(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a .keras model or fit. It is loaded in safe mode")
    parser.add_argument("--tight", action="store_true", help="search for a tighter bound")
    parser.add_argument("--norm", choices=["1", "2", "inf"], default="2")


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a .keras model or fit. It is loaded in safe mode")
    text = "the folder, or for an FMU or ONNX the file"
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help=text)
    parser.add_argument("--to", choices=["c", "fmu", "onnx"], default="c", help="default: c")
    parser.add_argument("--name", default="model", help="of the files and the functions")
    parser.add_argument("--dtype", choices=["float32", "float64"], help="of C (default: float32)")
    text = "one sample's sizes, for a model with free ones"
    parser.add_argument("--input-shape", type=_COUNT, nargs="+", metavar="N", help=text)
    group = parser.add_argument_group("for an FMU")
    text = "default: a fit's own"
    group.add_argument("--sample-time", type=_POSITIVE, metavar="SECONDS", help=text)
    text = "linux64, win64, darwin64, linux32 or win32 (default: this machine's)"
    group.add_argument("--platforms", nargs="+", metavar="NAME", help=text)
    group.add_argument("--source-only", action="store_true", help="leave out the binaries")
    text = "by default, start at the equilibrium of the first inputs"
    group.add_argument("--start-at-rest", action="store_true", help=text)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser("keras-robust", description="Certified models, from a plant's log to C.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add, text in (
        ("inspect", _add_inspect, "list a log's columns, with their units, ranges, rates and gaps"),
        ("identify", _add_identify, "fit a stable model to a log, and write a report"),
        (
            "simulate",
            _add_simulate,
            "run a fit on a log, and write its outputs and 95% band as CSV",
        ),
        ("certify", _add_certify, "recheck a saved model's certificates, and give its bound"),
        ("export", _add_export, "write a saved model or fit as C, an FMU or ONNX"),
    ):
        add(commands.add_parser(name, help=text.replace("%", "%%"), description=text))
    return parser
