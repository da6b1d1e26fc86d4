"""The effect of obesity on diabetes in US adults: a weighted analysis of NHANES 2015-16.

The survey is cross-sectional, so this shows the method and supports no medical claim.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from proxyci import ProxyOutcomeATE

CDC = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public/2015/DataFiles"
FILES = ["GLU_I", "DEMO_I", "BMX_I", "DIQ_I", "GHB_I", "OGTT_I"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", help="a folder with CDC's XPT files (default: download them)")
parser.add_argument("--figures", type=Path, default=Path(), help="where to write the figures (default: here)")
args = parser.parse_args()


def read(name):
    """Read one of CDC's files, indexed by participant."""
    location = f"{CDC}/{name}.xpt" if args.folder is None else Path(args.folder, f"{name}.xpt")
    try:
        table = pd.read_sas(location, format="xport", index="SEQN")
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {location}: {error}\nGive a folder with the .xpt files {', '.join(FILES)}.")
    return table.mask(table.abs() < 1e-70, 0.0)  # pandas reads a zero as 5.4e-79


def show(title, result):
    """Print a result under a title."""
    if isinstance(result, pd.DataFrame):
        formats = {"pvalue": lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"}
        formats["too few proxies"] = "{:.0f}".format
        result = result.to_string(float_format="{:.3f}".format, formatters=formats, na_rep="-", col_space=8)
    print(f"\n{title}\n\n{result}")


try:
    import matplotlib.pyplot as plt
except ImportError:
    plt = None
    print("matplotlib is not installed, so no figures will be drawn.")


def draw(name, plot, *arguments):
    """Write the figure of one of the results' plot methods."""
    if plt is not None:
        args.figures.mkdir(parents=True, exist_ok=True)
        figure, path = plot(*arguments), args.figures / f"nhanes_{name}.png"
        figure.savefig(path, dpi=150)
        plt.close(figure)
        print(f"Wrote {path}", file=sys.stderr)


# %% data
fasting, *others = map(read, FILES)
raw = fasting.join(others)


def at_least(column, cut):
    """Give 1 or 0, and keep a missing value missing."""
    return (raw[column] >= cut).astype(float).where(raw[column].notna())


eligible = (raw["RIDAGEYR"] >= 20) & (raw["RIDEXPRG"] != 1)  # adults, not pregnant
df = pd.DataFrame(
    {
        "obese": at_least("BMXBMI", 30),
        "hba1c_high": at_least("LBXGH", 6.5),
        "fasting_high": at_least("LBXGLU", 126),
        "ogtt_high": at_least("LBXGLT", 200),
        "told_diabetes": raw["DIQ010"].map({1: 1, 2: 0, 3: 0}),  # 3 is borderline
        "age": raw["RIDAGEYR"],
        "female": (raw["RIAGENDR"] == 2).astype(int),
        "race": raw["RIDRETH1"].astype("Int64"),
        "education": raw["DMDEDUC2"].where(raw["DMDEDUC2"] <= 5).astype("Int64"),
        "weight": raw["WTSAF2YR"].where(eligible, 0.0),
        "psu": raw["SDMVPSU"],
        "stratum": raw["SDMVSTRA"],
    }
)

# %% first fit
formula = "obese ~ age + I(age**2) + female + C(race) + C(education)"
proxies = ["hba1c_high", "fasting_high", "told_diabetes"]
survey = {"weights": "weight", "groups": "psu", "strata": "stratum"}

first = ProxyOutcomeATE.from_formula(formula, df, proxies=proxies, **survey).fit()
show("First fit: risk difference by estimator", first.compare())

# %% checks
checks = first.diagnostics()
show("First fit: checks", checks)

# %% final fit
res = ProxyOutcomeATE.from_formula(
    formula,
    df,
    proxies=proxies,
    measurement="~ obese",  # each test's error rates may differ between the arms
    **survey,
).fit()
show("Final fit", res.summary())
draw("proxies", res.plot_proxies)

# %% checks again
final_checks = res.diagnostics()
show("Final fit: the check of dependence", final_checks["dependence"])
show("Final fit: risk difference by estimator", res.compare())
draw("compare", res.plot_compare)

# %% confounders
draw("overlap", res.plot_overlap)
draw("balance", res.plot_balance)
show("E-value for unmeasured confounding", res.e_value())

# %% dependence
pair, correlations = ("hba1c_high", "fasting_high"), [0.0, 0.2, 0.4, 0.6]
curve = res.sensitivity(pair, correlations)
show("Risk difference if HbA1c and fasting glucose err together", curve)
draw("sensitivity", res.plot_sensitivity, pair, correlations)

# %% fourth proxy
four = ProxyOutcomeATE.from_formula(
    formula,
    df,
    proxies=[*proxies, "ogtt_high"],
    measurement="~ obese",
    **survey,
).fit()
leave_one_out = four.diagnostics()["leave_one_out"]
show("With the glucose tolerance test as a fourth proxy", four.effects())
show("Risk difference with each of the four left out", leave_one_out.table)
