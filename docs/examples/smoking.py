"""The difference in smoking between women and men in NHANES 2007-08: from three proxies alone to a checked tenth."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from proxyci import ObservedOutcomeATE, ProxyOutcomeATE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with nhanes_smoking.csv")
folder = parser.parse_args().folder

# %% proxies alone
df = pd.read_csv(folder / "nhanes_smoking.csv")
formula = "female ~ age + C(race) + college"
proxies = ["says_smokes", "home_smoker", "cadmium_high"]

alone = ProxyOutcomeATE.from_formula(formula, df, proxies=proxies).fit()
print(alone.effects().round(3))
print(alone.diagnostics().problems)

# %% a checked tenth
sampled = np.random.default_rng(0).random(len(df)) < 0.1
df["assay"] = df["cotinine_high"].where(sampled)

res = ProxyOutcomeATE.from_formula(formula, df, proxies=proxies, validation="assay", validation_prob=0.1).fit()
print(res.summary())

# %% compare
print(res.compare().round(3))
print(res.diagnostics()["validation"].found)

# %% second round
plan = res.plan_validation(300)
print(f"Expected standard error: {plan.attrs['std_err']:.3f}")

df["assay"] = df["cotinine_high"].where(sampled | plan["chosen"])
df["chance"] = plan["prob"]
second = ProxyOutcomeATE.from_formula(formula, df, proxies=proxies, validation="assay", validation_prob="chance").fit()
print(second.effects().round(3))

# %% reference
reference = ObservedOutcomeATE.from_formula(formula, df, outcome="cotinine_high").fit()
print(reference.effects().round(3))
