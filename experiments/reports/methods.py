"""The methods that the reports compare, by name, and their colours."""

from dataclasses import replace

from experiments.runner.grid import Choice
from experiments.runner.settings import METHODS

# LinTS, told the prior: a uniform theta has a variance of a third.
INFORMED_LINTS = replace(METHODS["lints"], on_env={"uniform": {"policy.regularization": 3.0}})
# Of those whose curves are drawn. Two settings of one algorithm share a colour.
COLOURS = {
    "blae": "#0b5cad",
    "blae_tuned": "#0b5cad",
    "soft_blae": "#c2187a",
    "e4": "#c8372d",
    "e4_gamma1": "#c8372d",
    "phaelimd": "#c77c00",
    "rs_oful": "#7d4fa8",
    "rs_oful_textbook": "#7d4fa8",
    "batched_ts": "#1793a8",
    "lookahead": "#14803c",
}


def named(*names: str) -> dict[str, Choice]:
    return {name: METHODS[name] for name in names}
