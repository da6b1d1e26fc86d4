"""The effect of a small class on achievement in Tennessee's STAR experiment, from four test scores."""

import argparse
from pathlib import Path

import pandas as pd

from proxyci import LatentTraitModel, ProxyOutcomeATE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with star.csv")
parser.add_argument("--figures", type=Path, default=Path(), help="where to write the figure (default: here)")
args = parser.parse_args()

# %% law
df = pd.read_csv(args.folder / "star.csv")
scores = ["readk", "mathk", "read1", "math1"]

mimic = LatentTraitModel.from_formula(
    "~ small + female + free_lunch", df, proxies=scores, anchor="readk", shape="normal"
).fit()
print(mimic.loadings().round(3))
print(mimic.diagnostics()["dependence"].found)

# %% effect
res = ProxyOutcomeATE.from_formula(
    "small ~ female + free_lunch", df, proxies=scores, support="continuous", anchor="readk", groups="school"
).fit()
print(res.summary())

# %% compare
print(res.compare().round(2))
print(res.diagnostics()["effects"].table.round(2))

# %% tails
binned = ProxyOutcomeATE.from_formula(
    "small ~ female + free_lunch", df, proxies=scores, support="continuous", families="binned", groups="school"
).fit()
print(binned.params.round(2))
print(binned.quantiles([0.1, 0.5, 0.9]).xs("QTE", level="parameter").round(2))

args.figures.mkdir(parents=True, exist_ok=True)
binned.plot_distribution().savefig(args.figures / "star_density.png", dpi=150)
