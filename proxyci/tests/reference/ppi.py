"""Write ppi.json: each arm's risk and its standard error by ppi-python 0.2.3, which this script needs.

"copied" takes the proxy itself as the prediction in all rows, and "tuned" is PPI++ with its own weight.
"""

import json
from pathlib import Path

import numpy as np

CELLS = [
    *([0, 0, None, 6300], [0, 1, None, 2700], [0, 0, 0, 640], [0, 0, 1, 52], [0, 1, 0, 85], [0, 1, 1, 223]),
    *([1, 0, None, 3900], [1, 1, None, 4100], [1, 0, 0, 860], [1, 0, 1, 130], [1, 1, 0, 205], [1, 1, 1, 805]),
]
"""The arm, the proxy, the checked outcome and the number of rows."""

if __name__ == "__main__":
    from ppi_py import ppi_mean_ci, ppi_mean_pointestimate

    frozen = {"cells": CELLS, "copied": [], "tuned": []}
    for arm in (0, 1):
        cells = np.array([cell for cell in CELLS if cell[0] == arm], dtype=float)
        _, proxy, outcome, _ = cells.repeat(cells[:, 3].astype(int), axis=0).T
        checked = ~np.isnan(outcome)
        given = outcome[checked], proxy[checked], proxy[~checked]
        for name, weight in {"copied": 1 - checked.mean(), "tuned": None}.items():
            low, high = np.ravel(ppi_mean_ci(*given, alpha=0.05, lam=weight))
            frozen[name].append([ppi_mean_pointestimate(*given, lam=weight).item(), (high - low) / (2 * 1.959964)])
    Path(__file__).with_suffix(".json").write_text(json.dumps(frozen) + "\n")
