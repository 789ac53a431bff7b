import numpy as np
import pandas as pd

import torchbandit as tb

GRID = "id,x,z\n" + "".join(f"c{i},{i % 5},{i // 5}\n" for i in range(20))


def test_a_soft_blae_study_follows_the_policy_on_blaes_terms(user):
    assert "--noise" in user.refused("init", user.file(GRID), "--policy", "soft_blae", "--budget", 80)
    user.init(GRID, "--policy", "soft_blae", "--minimize", size=("--budget", 10**5, "--noise", 0.5))
    assert "first batch" in user.refused("add", user.file("id,x,z\nnew,1,1\n"))
    arms = tb.envs.table(pd.read_csv("candidates.csv").assign(y=range(20)), "y", id="id").arms
    gaps, plans = np.array([i % 5 + i // 5 / 2 for i in range(20)]), []
    while user.status()["trials_left"]:
        rows = user.plan("--counts")
        plans.append([int(row["count"]) for row in rows])
        user.record([{**row, "mean": 100 + gap} for row, gap in zip(rows, gaps, strict=True)], "--again")
    assert plans[0] == tb.policies.SoftBLAE(arms, 10**5).propose().tolist()
    assert np.sum(plans) == 10**5 and len(plans) <= 5
    assert plans[-1][0] == sum(plans[-1]) and user.status()["best"] == "c0"
    assert np.sum(plans, 0) @ gaps < gaps.mean() * 10**2.5  # Less than BLAE's first batch costs.
