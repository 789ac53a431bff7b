"""The problems of the BLAE paper and of the E4 paper, and the policies that are compared on them."""

from experiments.runner.grid import Choice, Overrides

HORIZON = 100_000


def random_arms(env: str, num_arms: int, dim: int, horizon: int = HORIZON) -> Choice:
    overrides = {"env": env, "env.num_arms": num_arms, "env.dim": dim, "horizon": horizon}
    return Choice(f"{env}, K={num_arms}, d={dim}", overrides)


PAPER_SETTINGS = [
    random_arms(env, num_arms, dim)
    for env in ("uniform", "gaussian")
    for num_arms in (50, 100, 200, 400)
    for dim in (5, 10)
]
END_OF_OPTIMISM = [
    Choice(
        f"d={dim}, ε={epsilon}, T={horizon:,}",
        {"env": "end_of_optimism", "env.dim": dim, "env.epsilon": epsilon, "horizon": horizon},
    )
    for dim, horizon in ((2, 10_000), (3, 50_000), (5, 100_000))
    for epsilon in (0.01, 0.2)
]
# How to read each public table, by its file's name without ".csv".
TABLES: dict[str, Overrides] = {
    "candy": {"env.target": "winpercent", "env.id": "competitorname"},
    "crossed_barrel": {"env.target": "toughness"},
    "direct_arylation": {"env.target": "yield", "env.ignore": ["entry"]},
}

METHODS = {
    "blae": Choice("BLAE", {"policy": "blae"}),
    "e4": Choice("E4, gamma=10", {"policy": "e4"}),
    "e4_gamma1": Choice("E4, gamma=1", {"policy": "e4", "policy.gamma": 1}),
    "phaelimd": Choice("PhaElimD", {"policy": "phaelimd"}),
    "rs_oful": Choice("RS-OFUL, official", {"policy": "rs_oful"}),
    "rs_oful_textbook": Choice("RS-OFUL, textbook", {"policy": "rs_oful", "policy.radius": "textbook"}),
    "ruan": Choice("Ruan", {"policy": "ruan"}),
    "zhang": Choice("Zhang", {"policy": "zhang"}),
    "hanna": Choice("Hanna", {"policy": "hanna"}),
    "linucb": Choice("LinUCB", {"policy": "linucb"}),
    "lints": Choice("LinTS", {"policy": "lints"}),
    "batched_ts": Choice("Batched Thompson", {"policy": "batched_ts"}),
    "lookahead": Choice("Lookahead", {"policy": "lookahead"}),
    # As good as any width in `python -m experiments.guarantee tuning`. It has no guarantee.
    "blae_tuned": Choice("BLAE, tuned", {"policy": "blae", "policy.width_scale": 0.1}),
    "soft_blae": Choice("Soft BLAE", {"policy": "soft_blae"}),
}
