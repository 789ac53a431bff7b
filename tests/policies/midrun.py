"""Policies stopped between two batches, with no proposal cached, and what each does next.

midrun1.pt.xz holds those of commit 83397b3. To write the file of the current format, or of an older
checkout's, run this file with that checkout on PYTHONPATH. It keeps the cases already there.
"""

import inspect
import io
import lzma
from functools import partial
from pathlib import Path

import torch

import torchbandit as tb
from torchbandit._restore import STATE_FORMAT

FOLDER = Path(__file__).parent
ARMS = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.6, 0.6], [-1.0, 0.25], [0.9, 0.2]])
NETWORK = partial(tb.models.MLP, hidden=4)
SMALL = {"network": NETWORK, "steps": 5, "batches": 4}


class Late(tb.policies.BLAE):
    """A user's policy, with attributes that its constructor does not set."""

    def plan(self):
        self.plans = getattr(self, "plans", 0) + 1
        return super().plan() + self.plans + (self.last.counts % 3 if self.plans > 1 else 0)

    def update(self, batch):
        super().update(batch)
        self.last = batch


class Widening(tb.models.FeatureMap):
    """A user's map, which gains a feature at every refit."""

    def start(self, arms, seed):
        self.columns = arms
        return arms

    def refit(self, totals):
        self.refits = getattr(self, "refits", 0) + 1
        self.columns = torch.cat([self.columns, self.columns[:, :1] ** (1 + self.refits)], -1)
        return self.columns


def small(cls):
    return partial(
        cls, **{key: SMALL[key] for key in inspect.signature(cls.__init__).parameters if key in SMALL}
    )


CLASSES = {name: getattr(tb.policies, name) for name in tb.policies.__all__}
BUILDS = {
    name: small(cls)
    for name, cls in CLASSES.items()
    if inspect.isclass(cls) and not inspect.isabstract(cls) and name != "OnFeatures"
}
MAPS = [tb.models.PolynomialFeatures, tb.models.FrozenFeatures, tb.models.LearnedFeatures, Widening]
BUILDS |= {
    cls.__name__: partial(tb.policies.OnFeatures, policy=small(tb.policies.LinTS), features=small(cls)())
    for cls in MAPS
}
BUILDS["Late"] = Late
BUILDS["Learned"] = lambda *given, seed: CLASSES["Learned"](
    *given, tb.planners.ArmNetwork(hidden=2), seed=seed
)
CASES = [(name, runs, 2) for name in BUILDS for runs in (None, 2)] + [("Ruan", None, 0), ("Late", None, 0)]


def environment(runs):
    return tb.envs.LinearEnv(ARMS if runs is None else torch.stack([ARMS, ARMS.flip(0)]), [1.0, -0.5])


def played(name, runs, batches, seed=1):
    """The policy after that many batches, of which it got only part, so that none has finished."""
    env, noise = environment(runs), torch.Generator().manual_seed(0)
    policy = BUILDS[name](env.arms, 3000, seed=seed)
    for _ in range(batches):
        counts = policy.propose().clamp_max(150)
        policy.observe(counts, *env.pull(counts, noise))
    return policy


def read(path):
    return torch.load(io.BytesIO(lzma.decompress(path.read_bytes())), weights_only=True)


if __name__ == "__main__":
    path, file = FOLDER / f"midrun{STATE_FORMAT}.pt.xz", io.BytesIO()
    stored = read(path) if path.exists() else {}
    for case in (case for case in CASES if case not in stored):
        policy = played(*case)
        stored[case] = {"state": policy.state_dict(), "best": policy.best, "proposal": policy.propose()}
    torch.save(stored, file)
    path.write_bytes(lzma.compress(file.getvalue()))
