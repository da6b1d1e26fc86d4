"""The onset of vasculopathy after a heart transplant, seen through yearly angiograms."""

import argparse
from pathlib import Path

import pandas as pd

from proxyci import LatentOnsetModel, ProxyOutcomeRisk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with cav_yearly.csv")
parser.add_argument("--figures", type=Path, help="a folder to save the figure in")
args = parser.parse_args()

# %% hazard
df = pd.read_csv(args.folder / "cav_yearly.csv")
study = {"proxies": ["angiogram"], "id": "id", "time": "years", "grid": 1, "link": "cloglog"}
stated = {"angiogram": {"sensitivity": 0.85, "specificity": 0.97}}

fit = LatentOnsetModel.from_formula("~ female + donor_age", df, accuracy=stated, **study).fit()
print(f"Log-likelihood: {fit.llf:.2f}")
print(fit.hazard_ratios().round(3))

# %% accuracy
free = LatentOnsetModel.from_formula("~ female + donor_age", df, **study).fit()
print(free.accuracy().round(3))
print(free.diagnostics())

# %% risks
df["older_donor"] = df["donor_age"] >= 30
res = ProxyOutcomeRisk.from_formula("older_donor ~ female + age + ihd", df, horizon=5, **study).fit()
print(res.effects().round(2))
print(res.compare().round(2))
if args.figures:
    args.figures.mkdir(parents=True, exist_ok=True)
    res.plot_risks().savefig(args.figures / "transplants_risks.png", dpi=150)
