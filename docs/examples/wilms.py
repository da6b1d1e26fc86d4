"""Relapse of Wilms' tumour by its histology, which a central laboratory has read for a fifth of the children."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from proxyci import ProxyGLM

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with wilms.csv")
args = parser.parse_args()

# %% fit
df = pd.read_csv(args.folder / "wilms.csv")
df["reviewed"] = df["central_uh"].where(np.random.default_rng(0).random(len(df)) < 0.2)

formula = "relapse ~ unfavourable + stage34 + age2plus"
study = {"hidden": "unfavourable", "proxies": ["local_uh"]}
res = ProxyGLM.from_formula(formula, df, validation="reviewed", **study).fit()
print(res.effects().round(2))

# %% compare
table = res.compare().xs("unfavourable", level="parameter").dropna()
everyone = ProxyGLM.from_formula(formula, df, validation="central_uh", **study).fit()
print(table.round(2))
print(f"With every child reviewed: {everyone.params['unfavourable']:.3f} ({everyone.bse['unfavourable']:.3f})")

# %% risks
children = pd.DataFrame({"unfavourable": [0, 1], "stage34": 1, "age2plus": 1})
print(res.get_prediction(children).summary_frame().round(2))
print(res.get_margeff(dummy=True).summary_frame().round(2))
