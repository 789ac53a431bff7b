"""Plays the laboratory or the web site of a recipe: fills in the plan that is named on the command line."""

import sys
import zlib

import numpy as np
import pandas as pd

LIGANDS = {"XPhos": 20, "SPhos": 15, "PPh3": 0, "dppf": 5, "BINAP": 8}
# The shares of visitors who buy, and who ask for a refund.
VARIANTS = {
    "current": (0.02, 0.003),
    "shorter": (0.024, 0.003),
    "discount": (0.028, 0.009),
    "video": (0.019, 0.003),
}


def yields(plan: pd.DataFrame) -> pd.Series:
    levels = plan["ligand"].map(LIGANDS) + 8 * (plan["solvent"] == "DMF")
    return (55 + levels - (plan["temp"] - 95) ** 2 / 80 - 6 * np.log10(plan["loading"]) ** 2).fillna(0)


def viscosities(plan: pd.DataFrame) -> pd.Series:
    return 12.5 * plan["polymer"] ** 2 / (1 + 0.4 * plan["salt"])


def fill_in(plan: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    if "ligand" in plan:
        return plan.assign(reward=random.normal(yields(plan), 2).clip(0, 100).round(1), lot="L-17")
    if "polymer" in plan:
        readings = random.normal(viscosities(plan), 1)
        return plan.assign(reward=[f"{value:.1f}" if value < 100 else ">100" for value in readings])
    buying, refunding = np.array([VARIANTS[name] for name in plan["variant"]]).T
    week = random.uniform(0.8, 1.2)
    return plan.assign(
        sum=random.binomial(plan["count"], week * buying), refunds=random.binomial(plan["count"], refunding)
    )


if __name__ == "__main__":
    path = sys.argv[1]
    fill_in(pd.read_csv(path), np.random.default_rng(zlib.crc32(path.encode()))).to_csv(path, index=False)
