"""A frozen rule: from contexts to the probabilities of the arms."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchbandit._memory import chunks
from torchbandit.contextual import exploration, rule_file
from torchbandit.contextual.inputs import as_available, as_contexts, played, take
from torchbandit.contextual.models.base import Model
from torchbandit.contextual.models.ensemble import Ensemble
from torchbandit.contextual.models.networks import build_members, frozen, hidden_widths
from torchbandit.contextual.models.ridge import DRAWS, Linear
from torchbandit.contextual.models.single import Gradients, LastLayer
from torchbandit.models.neural.networks import MLP, Network
from torchbandit.tables.files import FilePath

if TYPE_CHECKING:
    from torchbandit.contextual.encoding import Encoding

# Saved rules record these names.
_MODELS = {model.__name__: model for model in (Ensemble, Gradients, LastLayer, Linear)}
# Small enough to stay in the processor's cache.
_BLOCK_BYTES, _HIDDEN_FLOATS = 4 * 2**20, 128


@dataclass(frozen=True)
class Terms:
    """A rule without its model. `way` names a function of `exploration`; `width` multiplies the widths."""

    num_arms: int
    dim: int
    per_arm: bool | None
    size: int
    floor: float
    way: str = "greedy"
    width: float = 0.0


class Rule:
    """Chooses an arm for each context, and never changes. A policy's `propose` and `Rule.load` make one.

    Contexts are `[n, dim]`, or `[n, K, dim]` if the policy saw those, or with an encoding a data frame.
    `available` `[n, K]` marks the arms that may be chosen in each round; by default all.

    Attributes:
        size: the rounds that the rule is meant for.
        encoding: how it reads a data frame, or None.
    """

    def __init__(self, *, _terms: Terms, _model: Model | None, _marks: Tensor, _encoding: Any) -> None:
        self._terms, self._model, self._marks = _terms, _model, _marks
        self.size = _terms.size
        self.encoding: Encoding | None = _encoding

    def __repr__(self) -> str:
        return f"Rule({self._terms.num_arms} arms, {self._terms.dim} features, size={self.size})"

    def probabilities(self, contexts: Any, available: Any = None) -> Tensor:
        """Each arm's chance `[n, K]`, exactly as `choose` draws. A row depends on its own context alone."""
        count, blocks = self._blocks(contexts, available)
        chances = self._marks.new_empty(count, self._terms.num_arms, dtype=torch.float64)
        for rows, block in blocks:
            chances[rows] = block
        return chances

    def choose(
        self, contexts: Any, generator: torch.Generator | None = None, available: Any = None
    ) -> tuple[Tensor, Tensor]:
        """An arm for each context, and the chance that it had, `[n]` each. Log both.

        Without a `generator`, the draws come from torch's global one.
        """
        if not isinstance(generator, torch.Generator | None):
            raise ValueError("generator must be a torch.Generator, such as torch.Generator().manual_seed(0)")
        count, blocks = self._blocks(contexts, available)
        device = self._marks.device
        source = device if generator is None else generator.device
        draws = torch.rand(count, generator=generator, dtype=torch.float64, device=source).to(device)
        actions, chances = self._marks.new_empty(count), torch.empty_like(draws)
        for rows, block in blocks:
            ladder = block.cumsum(-1)
            # In (0, total], so that neither end can land on an arm without a chance.
            actions[rows] = (ladder < (1 - draws[rows, None]) * ladder[:, -1:]).sum(-1)
            chances[rows] = played(block, actions[rows])
        return actions, chances

    def save(self, path: FilePath) -> None:
        """Write one file, whole or not at all. It holds arrays and JSON, and no code."""
        rule_file.write(path, *self._packed())

    @classmethod
    def load(cls, path: FilePath, *, network: Network | None = None, device: Any = "cpu") -> "Rule":
        """Read what `save` wrote. A `network` other than an `MLP` is code, and must be passed again."""
        header, tensors = rule_file.read(path)
        try:
            rule = cls._unpacked(header, tensors, network, torch.device(device))
            terms = rule._terms
            shape = (terms.num_arms, terms.dim) if terms.per_arm else (terms.dim,)
            rule.probabilities(rule._marks.new_zeros(1, *shape))
        except (KeyError, TypeError, IndexError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged; save the rule again") from error
        return rule

    def _blocks(self, contexts: Any, available: Any) -> tuple[int, Iterator[tuple[slice, Tensor]]]:
        """Checks everything at once, and then scores some rows at a time."""
        terms, device = self._terms, self._marks.device
        contexts = as_contexts(
            contexts, terms.num_arms, terms.dim, per_arm=terms.per_arm, encoding=self.encoding
        )
        count = contexts.shape[0]
        available = as_available(available, count, terms.num_arms, device)
        floats = (terms.dim + _HIDDEN_FLOATS + DRAWS) * (terms.num_arms if terms.per_arm else 1)
        budget = _BLOCK_BYTES if device.type == "cpu" else 64 * _BLOCK_BYTES
        slices = chunks(count, 8 * (floats + 8 * terms.num_arms), budget)
        return count, (
            (rows, self._score(take(contexts, rows, device), available[rows], rows)) for rows in slices
        )

    @torch.inference_mode(False)  # Some widths come from gradients.
    @torch.no_grad()
    def _score(self, contexts: Tensor, available: Tensor, rows: slice) -> Tensor:
        terms, widths = self._terms, None
        if self._model is None:
            means = contexts.new_zeros(available.shape)
        else:
            means, widths = self._model.score(contexts.reshape(-1, terms.dim), terms.way != "greedy")
            means = means.reshape(available.shape)
        if not (finite := means.isfinite().all(-1)).all():
            row = rows.start + int((~finite).nonzero()[0])
            raise ValueError(f"the model has no finite score for contexts[{row}]; check that row's values")
        means = exploration.restricted(means, available)
        if widths is None or terms.way == "greedy":
            chances = exploration.greedy(means)
        else:
            widths = widths.reshape(*available.shape, *widths.shape[2:])
            chances = exploration.WAYS[terms.way](means, terms.width * widths)
        floors = terms.floor * available.to(chances.dtype)
        return (floors + (1 - floors.sum(-1, keepdim=True)).clamp_min(0) * chances).clamp_max(1)

    def _packed(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Plain values and tensors, from which `_unpacked` makes the same rule."""
        header = {"terms": asdict(self._terms), "model": None, "encoding": None}
        tensors = {"marks": self._marks}
        if self.encoding is not None:
            header["encoding"] = self.encoding._packed()
        if (model := self._model) is not None:
            hidden = hidden_widths(model.networks)
            header["model"] = {"kind": type(model).__name__, "members": len(model.networks), "hidden": hidden}
            tensors |= {f"parts/{name}": part for name, part in model.parts.items()}
            tensors |= {f"networks/{name}": part for name, part in model.networks.state_dict().items()}
        return header, tensors

    @classmethod
    @torch.inference_mode(False)
    def _unpacked(
        cls, header: dict[str, Any], tensors: dict[str, Tensor], network: Network | None, device: torch.device
    ) -> "Rule":
        def under(prefix: str) -> dict[str, Tensor]:
            names = [name for name in tensors if name.startswith(prefix)]
            return {name.removeprefix(prefix): tensors[name].to(device) for name in names}

        terms, model, encoding = Terms(**header["terms"]), None, None
        if about := header["model"]:
            networks = _networks(about, terms, under("networks/"), network, device)
            model = _MODELS[about["kind"]](under("parts/"), networks)  # type: ignore[abstract]
        if header["encoding"]:
            from torchbandit.contextual.encoding import Encoding

            encoding = Encoding._unpacked(header["encoding"])
        return cls(_terms=terms, _model=model, _marks=tensors["marks"].to(device), _encoding=encoding)


def _networks(
    about: dict[str, Any],
    terms: Terms,
    weights: dict[str, Tensor],
    network: Network | None,
    device: torch.device,
) -> nn.ModuleList:
    if about["hidden"] is not None:
        network = partial(MLP, hidden=about["hidden"])
    elif about["members"] and network is None:
        raise ValueError("this rule was trained with your own network; pass the same one as network=")
    num_heads = 1 if terms.per_arm else terms.num_arms
    networks = build_members(network, about["members"], terms.dim, num_heads, seed=0, device=device)
    try:
        networks.load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError("this rule was trained with another network; pass that one as network=") from error
    return frozen(networks)
