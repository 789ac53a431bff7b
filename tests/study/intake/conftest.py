import numpy as np
import pytest

from torchbandit.study import Study
from torchbandit.study.ledger import store


class Lab:
    """Records tables written with " / " between rows, and looks at the facts without fitting a model."""

    def __init__(self, user):
        self.user = user

    def start(self, candidates="id / A / B / C", *flags, size=2):
        said = self.user.init(_lines(candidates), *flags, size=("--batches", 4, "--batch-size", size))
        self.study = Study("s.study")
        return said

    def issue(self, *counts, split=True):
        """A batch with these trials of each candidate."""
        with store.opened(self.study.path, write=True) as stored:
            stored.add_plan(np.array(counts), split)

    def record(self, text, *flags, name="results.csv"):
        return self.user.do("record", self.user.file(_lines(text), name), *flags)

    def refuse(self, text, *flags, name="results.csv"):
        return self.user.refused("record", self.user.file(_lines(text), name), *flags)

    def facts(self):
        with store.opened(self.study.path) as stored:
            return stored.facts()

    def values(self):
        """The id and value of each result; None if it failed."""
        facts = self.facts()
        rows = facts.current[["candidate", "mean"]].tolist()
        return [(facts.candidates.ids[which], None if np.isnan(mean) else mean) for which, mean in rows]

    def sums(self):
        facts = self.facts()
        counts, means, _, _ = facts.totals(facts.observed)
        totals = zip(facts.candidates.ids, counts.tolist(), (counts * means).round(9).tolist(), strict=True)
        return {id: (count, total) for id, count, total in totals if count}


def _lines(text):
    return text.replace(" / ", "\n") + "\n"


@pytest.fixture
def lab(user):
    return Lab(user)
