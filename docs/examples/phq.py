"""Obesity and depression in NHANES 2005-16, from the nine items of the PHQ.

The survey is cross-sectional, so this shows the method and supports no medical claim.
"""

import argparse
from pathlib import Path

import pandas as pd

from proxyci import ProxyOutcomeATE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with nhanes_phq9.csv")
folder = parser.parse_args().folder

# %% pooled
df = pd.read_csv(folder / "nhanes_phq9.csv")
formula = "obese ~ age + I(age**2) + female + race + C(education)"
study = {
    "proxies": [f"phq{k}" for k in range(1, 10)],
    "support": "continuous",
    "weights": "wt_mec",
    "groups": "psu",
    "strata": "stratum",
}

pooled = ProxyOutcomeATE.from_formula(formula, df, **study).fit()
print(pooled.summary())

# %% own effects
own = pooled.diagnostics()["effects"]
print(own.table.round(3))

# %% shifted
bodily = dict.fromkeys(["phq3", "phq4", "phq5"], "~ obese")
res = ProxyOutcomeATE.from_formula(formula, df, measurement=bodily, **study).fit()
print(res.params.round(3))
print(res.latent.proxy_laws().xs("shift by obese", level="term").round(2))

# %% tail
tail = res.effects(above=1.5)
print(tail.round(3))
print({arm: round(risk, 3) for arm, risk in tail.attrs["risks"].items()})
