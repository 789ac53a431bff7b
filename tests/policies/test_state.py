"""Loading is strict, all or nothing, and follows classes as they change."""

import copy
import io
from functools import partial, reduce
from operator import getitem

import pytest
import torch

import torchbandit as tb
from tests.policies import midrun
from tests.policies.midrun import ARMS, played
from tests.policies.test_contract import same
from tests.support import no_default_device
from torchbandit.models import NeuralModel, Totals
from torchbandit.policies import LinTS, NeuralTS, NeuralUCB, OnFeatures, Random

FORMAT_1 = midrun.read(midrun.FOLDER / "midrun1.pt.xz")
OURS = [("BLAE", None, 2), ("Ruan", 2, 2), ("NeuralBLAE", None, 2), ("NeuralUCB", 2, 2)]
USERS = [("Late", None, 2), ("Widening", None, 2)]


def saved_in(number, case):
    return copy.deepcopy(FORMAT_1[case]["state"]) if number == 1 else played(*case).state_dict()


def entries(saved, skipped=("contents",)):
    """Every dict or list inside `saved`, with each of its keys."""
    for key in list(saved) if isinstance(saved, dict) else range(len(saved)):
        if key not in skipped:
            yield saved, key
            if isinstance(saved[key], dict | list):
                yield from entries(saved[key], skipped)


def assert_refused(policy, saved, message):
    with pytest.raises(ValueError, match=message):
        policy.load_state_dict(saved)


@pytest.mark.parametrize(
    ("number", "case"), [(1, case) for case in OURS] + [(2, case) for case in OURS + USERS], ids=str
)
def test_any_missing_or_unknown_key_is_named_and_changes_nothing(number, case):
    saved, policy = saved_in(number, case), played(*case[:2], batches=1, seed=5)
    before = policy.state_dict()
    # Format 1 does not list the figures that it holds.
    for holder, key in list(entries(saved, ("contents", "stats") if number == 1 else ("contents",))):
        if isinstance(holder, dict):
            value = holder.pop(key)
            assert_refused(policy, saved, key)
            holder[key] = holder["surplus"] = value
            assert_refused(policy, saved, "surplus")
            del holder["surplus"]
    assert same(policy.state_dict(), before)
    policy.load_state_dict(saved)
    assert torch.equal(
        policy.propose(), FORMAT_1[case]["proposal"] if number == 1 else played(*case).propose()
    )


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("name", ["BLAE", "Late"])
def test_a_renamed_leader_and_an_empty_state_are_refused(number, name):
    saved, policy = saved_in(number, (name, None, 2)), played(name, None, 0)
    saved["state"]["champion"] = saved["state"].pop("leader")
    assert_refused(policy, saved, "lacks '(state.)?leader'")
    assert_refused(policy, saved | {"state": {}}, "lacks '(state.)?horizon'")
    assert_refused(policy, {}, "lacks 'format'")


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("leader", torch.zeros(3, dtype=torch.int64)),
        ("leader", None),
        ("in_play", torch.ones(1, 5)),
        ("totals", torch.ones(1, 5)),
        ("totals.sums", [0.0] * 5),
        ("_proposal", torch.ones(1, 4, dtype=torch.int64)),
        ("horizon", "3000"),
        ("generator", torch.zeros(7, dtype=torch.uint8)),
    ],
)
def test_a_wrong_kind_or_shape_is_named_and_changes_nothing(number, path, value):
    saved, policy = saved_in(number, OURS[0]), played("BLAE", None, 1, seed=5)
    before, (*parents, key) = policy.state_dict(), path.split(".")
    reduce(getitem, parents, saved["state"])[key] = value
    assert_refused(policy, saved, f"state.{path} ")
    assert same(policy.state_dict(), before)


def test_a_wrong_network_in_the_last_run_leaves_the_first_as_it_was():
    source, policy = played("NeuralUCB", 2, 2), played("NeuralUCB", 2, 1, seed=5)
    source.members[1].model = NeuralModel(ARMS, network=partial(tb.models.MLP, hidden=3))
    before = policy.state_dict()
    assert_refused(policy, source.state_dict(), r"members\.1\.model\.network .*another network")
    assert same(policy.state_dict(), before)


def test_a_state_with_fewer_runs_inside_or_another_inner_policy_is_refused():
    saved = saved_in(1, ("NeuralUCB", 2, 2))
    saved["state"]["members"].pop()
    assert_refused(played("NeuralUCB", 2, 0), saved, "members holds list of 1")
    build = partial(OnFeatures, ARMS, 9, features=tb.models.PolynomialFeatures())
    assert_refused(build(policy=NeuralUCB), build(policy=NeuralTS).state_dict(), "NeuralTS, not NeuralUCB")


def test_loading_an_earlier_state_forgets_attributes_set_since():
    policy, start = played("Late", None, 2), played("Late", None, 0)
    policy.load_state_dict(start.state_dict())
    assert not hasattr(policy, "last") and same(policy.state_dict(), start.state_dict())


def test_late_generators_and_growing_lists_return_as_they_were():
    class Keeper(Random):
        def update(self, batch):
            self.dice = torch.Generator().manual_seed(3)
            self.kept = [batch, batch[:, :2], vars(batch)]

    policy, fresh = Keeper(ARMS, 99), Keeper(ARMS, 99)
    policy.observe([1] * 5, [2.0] * 5)
    fresh.load_state_dict(policy.state_dict())
    assert [type(item) for item in fresh.kept] == [Totals, Totals, dict]
    assert fresh.dice.initial_seed() == 3 and same(fresh.state_dict(), policy.state_dict())
    policy.network = torch.nn.Linear(1, 1)
    assert_refused(fresh, policy.state_dict(), "state.network.*create it in __init__")


@pytest.mark.parametrize("before", [None, [], torch.zeros(2), "nothing"], ids=str)
@pytest.mark.parametrize("path", [(), (0,), ("a",), ("a.b", 0, "c")], ids=str)
def test_a_late_generator_resumes_wherever_it_lies_and_its_bytes_stay_a_tensor(before, path):
    class Keeper(Random):
        def __init__(self):
            super().__init__(ARMS, 99)
            if not isinstance(before, str):
                self.kept = before

    policy, fresh, dice = Keeper(), Keeper(), torch.Generator().manual_seed(3)
    torch.rand(5, generator=dice)
    policy.kept = reduce(lambda inner, key: {key: inner} if key else [inner], reversed(path), dice)
    policy.copies = (dice.get_state(),)
    file = io.BytesIO()
    torch.save(policy.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert isinstance(fresh.copies[0], torch.Tensor)
    resumed = reduce(getitem, path, fresh.kept)
    assert torch.equal(torch.rand(5, generator=resumed), torch.rand(5, generator=dice))


def test_a_late_generator_that_a_step_renames_is_still_a_generator():
    policy, later = release()(), release(own_steps=(renaming("dice", "coins"),))()
    policy.dice = torch.Generator().manual_seed(3)
    later.load_state_dict(policy.state_dict())
    assert later.coins.initial_seed() == 3


@pytest.mark.parametrize("listed", [None, {}, [], 0, ""], ids=repr)
def test_a_state_of_format_2_needs_its_list_of_contents(listed):
    saved, policy = saved_in(2, OURS[0]), played("BLAE", None, 0)
    assert_refused(policy, saved | {"contents": listed}, "contents holds|has the unknown 'state'")
    assert not policy.rounds.any()


def test_loading_keeps_the_weights_that_an_optimiser_refers_to():
    policy = played("NeuralUCB", None, 0)
    weights = next(policy.model.network.parameters())
    policy.load_state_dict(saved_in(1, ("NeuralUCB", None, 2)))
    assert next(policy.model.network.parameters()) is weights


def release(base_steps=(), own_steps=(), base_name="old", own_name="mine"):
    """A library's class and a user's subclass of it, as they stand at some time."""

    class Base(Random):
        state_upgrades = base_steps

        def __init__(self, value=0):
            super().__init__(ARMS, 9)
            setattr(self, base_name, value)

    class Own(Base):
        state_upgrades = own_steps

        def __init__(self, value=0):
            super().__init__(value)
            setattr(self, own_name, -value)

    return Own


def renaming(old, new):
    return lambda state: state.update({new: state.pop(old)})


def test_a_base_and_its_subclass_are_upgraded_each_from_its_own_version():
    own = (renaming("mine", "ours"),)
    last = release((renaming("old", "new"),), own, "new", "ours")
    for earlier in (release(), release(own_steps=own, own_name="ours"), last):
        saved, policy = earlier(7).state_dict(), last()
        policy.load_state_dict(saved)
        assert (policy.new, policy.ours) == (7, -7) and not hasattr(policy, "old")
        assert same(saved, earlier(7).state_dict())
    assert_refused(release()(), last().state_dict(), "version 2 of Base")
    assert_refused(
        release(base_name="new")(), release()().state_dict(), "lacks 'new' and has the unknown 'old'"
    )


@pytest.mark.parametrize("number", [1, 2])
def test_a_nested_policy_gains_a_list_of_totals_by_its_step(number, monkeypatch):
    case, constructor = ("PolynomialFeatures", 2, 2), LinTS.__init__
    saved = saved_in(number, case)

    def construct(self, *args, **options):
        constructor(self, *args, **options)
        self.kept = []
        self._require_attributes()

    monkeypatch.setattr(LinTS, "__init__", construct)
    policy = played(*case[:2], batches=0)
    assert_refused(policy, saved, "state.policy lacks 'kept'")
    monkeypatch.setattr(LinTS, "state_upgrades", (lambda state: state.update(kept=[state["totals"]]),))
    for _ in range(2):
        policy.load_state_dict(saved)
        assert torch.equal(policy.policy.kept[0].means, policy.totals.means)
        saved, policy = policy.state_dict(), played(*case[:2], batches=0)


@pytest.mark.parametrize("number", [1, 2])
def test_a_generator_from_cuda_becomes_a_seed(number):
    def resumed(offset, seed):
        saved, policy = saved_in(number, ("Random", None, 2)), played("Random", None, 0, seed)
        # CUDA's generator is a seed and an offset.
        saved["state"]["generator"] = torch.tensor([12345, offset]).view(torch.uint8)
        with no_default_device():
            policy.load_state_dict(saved)
        assert policy.rounds == saved["state"]["rounds"]
        return policy.propose()

    assert torch.equal(resumed(4, seed=1), resumed(4, seed=2))
    assert not torch.equal(resumed(4, seed=1), resumed(8, seed=1))


def test_every_tensor_moves_to_the_device_of_the_arms(monkeypatch):
    saved, policy = saved_in(2, USERS[0]), played("Late", None, 0)
    monkeypatch.setattr(policy, "arms", policy.arms.to("meta"))
    policy.load_state_dict(saved)
    assert all(one.is_meta for one in (policy.leader, policy.last.sums, policy.stats["threshold"]))


@pytest.mark.parametrize("name", ["NeuralUCB", "NeuralBLAE", "LearnedFeatures"])
def test_with_a_runs_axis_members_are_each_runs_policy(name):
    policy, single = played(name, 2, 1), played(name, None, 0)
    assert [type(member) for member in policy.members] == [type(single)] * 2
    assert torch.equal(policy.members[1].best, policy.best[1])
    attribute = "model" if name == "NeuralUCB" else "features"
    with pytest.raises(AttributeError, match=rf"members\[run\]\.{attribute}"):
        getattr(policy, attribute)
    assert isinstance(single, NeuralUCB if name == "NeuralUCB" else OnFeatures)
