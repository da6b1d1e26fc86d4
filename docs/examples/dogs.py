"""Two tapeworms in 364 Tibetan dogs, each seen through two good tests and a weak one."""

import argparse
from pathlib import Path

import pandas as pd

from proxyci import ProxyOutcomeATE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with dogs.csv")
folder = parser.parse_args().folder

# %% default
df = pd.read_csv(folder / "dogs.csv")
tests = ["multilocularis_pcr", "multilocularis_purge", "elisa"]
model = ProxyOutcomeATE.from_formula("taenia ~ 1", df, proxies=tests)

default = model.fit()
print(default.effects().round(2))
print(default.notes[-1])

# %% adaptive
res = model.fit("adaptive")
print(res.effects().round(2))
print(f"Weight on the efficient method: {res.weight:.2f}")

# %% prior
by_prior = {sd: model.fit("adaptive", prior_sd=sd).effects().loc["OR"] for sd in (0.3, 0.6, 1.2)}
print(pd.DataFrame(by_prior).T.rename_axis("prior_sd").round(2))

# %% granulosus
tests = ["granulosus_pcr", "granulosus_purge", "elisa"]
other = ProxyOutcomeATE.from_formula("taenia ~ 1", df, proxies=tests)
other_default, other_res = other.fit(), other.fit("adaptive")
print(other_default.params.round(3))
print(other_res.effects().round(2))

# %% specificity
known = {"granulosus_purge": {"specificity": 1.0}}
stated = ProxyOutcomeATE.from_formula("taenia ~ 1", df, proxies=tests, accuracy=known).fit("adaptive")
print(stated.effects().round(2))
