"""Writes the report of `keras-robust identify`, as one HTML page that needs no other file."""

import base64
import importlib.resources
import io
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib

from keras_robust import __version__
from keras_robust.bounds._verify import verify
from keras_robust.identification._fit import Fit
from keras_robust.identification.showing import _report

_MOST_FIGURES = 3


def _picture(draw: Callable[..., Any], *arguments: Any) -> str:
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    # The notes already tell of the log's gaps and spikes.
    with warnings.catch_warnings(action="ignore"):
        figure = draw(*arguments)
        figure.savefig(stream := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    plt.close(figure)
    return base64.b64encode(stream.getvalue()).decode()


def as_page(fit: Fit, files: list[str], inputs: list[Any], outputs: list[Any]) -> str:
    usable = [k for k, y in enumerate(outputs) if len(y) > 1]
    longest = sorted(sorted(usable, key=lambda k: -len(inputs[k]))[:_MOST_FIGURES])
    template = (importlib.resources.files(__package__) / "report.html").read_text("utf-8")
    return jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        fit=fit,
        files=files,
        summary=_report.summary(fit),
        alarms=_report.alarms(fit),
        notes=_report.other_notes(fit),
        rulings=_report.rulings(fit),
        tables=_report.tables(fit),
        facts=_report.facts(fit),
        figures=[(files[k], _picture(fit.plot, inputs[k], outputs[k])) for k in longest],
        curve=_picture(fit.plot_gain_curve) if _report.is_tightened(fit) else None,
        certificates=verify(fit),
        version=__version__,
    )
