"""Writes a log as a historian and a spreadsheet might: `python messy.py FILE`."""

import sys

import numpy as np
import pandas as pd
import scipy.signal


def write(path, names=("Valve", "Feed", "Temperature"), seed=0, start="2026-03-13 22:00"):
    rng = np.random.default_rng(seed)
    valve, feed = (np.repeat(rng.uniform(-1, 1, 1200 // hold), hold) for hold in (10, 25))
    drive = np.r_[np.zeros(12), np.tanh(1.5 * valve)[:-12]] - 0.4 * feed
    y = 80 + 10 * scipy.signal.lfilter([0, 0.15], [1, -0.85], drive) + 0.1 * rng.normal(size=1200)
    y[[300, 731]] = -999
    times = pd.date_range(start, periods=1200, freq="30s").strftime("%d.%m.%Y %H:%M:%S")
    table = pd.DataFrame(
        dict(zip(names, (50 + 30 * valve, 2000 + 500 * feed, y), strict=True)), times
    )
    table = table.map(lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")))
    table.iloc[[50, 51, 400], 2] = "Bad", "Bad", "I/O Timeout"
    table = table.drop(times[800:870])
    table.loc["Total"] = "0"
    with open(path, "w", encoding="utf-8-sig", newline="") as stream:
        stream.write("Unit 4, export\r\n\r\n")
        table.to_csv(stream, sep=";", index_label="Timestamp", lineterminator="\r\n")


if __name__ == "__main__":
    write(sys.argv[1])
