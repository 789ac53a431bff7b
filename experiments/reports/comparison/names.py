"""What policies, problems and keys are called in a figure or a table."""

from collections.abc import Sequence
from typing import Any

from experiments.reports.comparison.entries import MEASURES, Facets, is_number
from torchbandit._options import suggest


class Names:
    """Our names, less those that `words` of the form OLD=NEW replace."""

    def __init__(self, words: Sequence[str] = ()) -> None:
        # Either side may hold an equals sign too, so each way to cut a word is kept.
        self._cuts = {
            word: {word[:i]: word[i + 1 :] for i, sign in enumerate(word) if sign == "="} for word in words
        }
        self._new = {old: new for cuts in self._cuts.values() for old, new in cuts.items()}
        self._asked: dict[str, None] = {}

    def label(self, facets: Facets) -> str:
        """As in "blae+learned width_scale=0.5"."""
        return self._renamed(Names()._joined(facets), self._joined(facets))

    def key(self, key: str) -> str:
        return self._renamed(key, MEASURES.get(key) or key.removeprefix("policy.").removeprefix("env."))

    def value(self, value: Any, grouping: str = "") -> str:
        """`grouping` goes between the thousands."""
        if isinstance(value, tuple):
            return f"[{', '.join(map(self.value, value))}]"
        if is_number(value):
            return f"{value:{grouping}}" if isinstance(value, int) else f"{value:{grouping}.6g}"
        return self._renamed(str(value), str(value))

    def setting(self, key: str, value: Any) -> str:
        """As a heading: "dim = 5", or just the name of a policy or an environment."""
        if value is None:
            return f"no {self.key(key)}"
        shown = self.value(value, ",")
        return shown if key in ("policy", "env", "features") else f"{self.key(key)} = {shown}"

    def require_all_used(self) -> None:
        for word, cuts in self._cuts.items():
            if not cuts.keys() & self._asked.keys():
                hint = suggest(word.rpartition("=")[0] or word, self._asked)
                raise ValueError(f"--names takes OLD=NEW, and {word!r} renames nothing; for OLD, {hint}")

    def _joined(self, facets: Facets) -> str:
        words: list[str] = []
        for key, value in facets:
            if key == "features" and words:
                words[0] += f"+{self.value(value)}"
            else:
                is_name = key in ("policy", "env", "features")
                words.append(self.value(value) if is_name else f"{self.key(key)}={self.value(value)}")
        return " ".join(words)

    def _renamed(self, old: str, default: str) -> str:
        if old:
            self._asked[old] = None
        return self._new.get(old, default)
