"""Rewrites the package's messages for someone at a shell, who has flags and no Python arguments."""

import re

# These phrases have no flag to stand in for them.
_PHRASES = {
    r"`predict`, which reads": "`simulate --steps-ahead`, which reads",
    r"Pass `y_start` to `simulate`, which then sets": "Give `simulate` measured outputs, which set",
    r"Call `refit\(u, y\)` first": "Run `identify` on its log again",
    r"Write one with `fit\.save`, or open .*_model`": "The `identify` command writes one",
    r"set the outputs to NaN": "empty those outputs' cells",
    r", with [uy]\.shape=\(.*?\)": "",
    r"(in )?each channel of `u`": r"\1each input",
    r"(in )?each channel of `y`": r"\1each output",
    r"`u(\[\d+\])?`": "the inputs",
    r"`y(_start)?(\[\d+\])?`": "the outputs",
    r"`[uy](_start)?\.shape`": "the log's shape",
    r"\b[uy](_start)?\.shape=": "",
    r"`drop_faults=False`": "--keep-faults",
    r"`day_first=True`": "--day-first",
    r"`day_first=False`": "--month-first",
    r"`lipschitz_bound\(model, tight=True\)`": "--tight",
    r"`guarantee=Lipschitz\(gamma\)`": "identify's --gain or --tighten",
    r"`dt`": "--sample-time",
    r"Received: dt=": "Received: --sample-time ",
}
# These arguments have a flag of the same name.
_ARGUMENT = (
    "between|decimal|delay|dtype|feedback|feedthrough|input_shape|max_loss|max_seconds|name|"
    "neurons|noise_model|norm|platforms|quality|sample_time|seed|source_only|state_units|"
    "steps_ahead|tight|tighten|time|u_before"
)


def _as_flag(found: re.Match) -> str:
    flag, value = found["name"].replace("_", "-"), found["value"]
    if value in (None, "True", "False"):
        return f"--no-{flag}" if value == "False" else f"--{flag}"
    word = value.strip("'\"").removeprefix("np.")
    return f"--{flag} {word if word.replace('_', '').isalnum() else value}"


def for_the_shell(text: str) -> str:
    for phrase, plain in _PHRASES.items():
        text = re.sub(phrase, plain, text)
    text = re.sub(f"`(?P<name>{_ARGUMENT})(=(?P<value>[^`]+))?`", _as_flag, text)
    return re.sub(f"(?<=Received: )(?P<name>{_ARGUMENT})=(?P<value>.+)", _as_flag, text)


def printable(text: object) -> str:
    """Replaces control characters, so that a file's text cannot move the cursor or set colours."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))
