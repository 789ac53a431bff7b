"""Data frames, and rules and states in files."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.contextual.support import NAMES, build, taught, uniform_log
from tests.support import ROOT
from torchbandit.contextual import Encoding, Rule

HERE = Path(__file__).parent
FRAME = pd.DataFrame(
    {
        "age": [30, 40, None, 60],
        "town": ["Ely", "Ayr", None, " Ely"],
        "dose": ["5 mg", "1 g", "2 mg", "3 mg"],
        "shop": [7, 7, 9, 9],
        "offer": ["a", "b", "c", "a"],
    }
)
pytestmark = pytest.mark.filterwarnings("ignore:Read .* in mg")


def encoding():
    return Encoding(FRAME, ["age", "town", "dose", "shop"], arms="abc", categorical="shop")


def on_frames(name):
    policy = build(name, dim=8, encoding=encoding())
    policy.observe(FRAME, FRAME["offer"], [1, 0, 0, 1], [0.3] * 4)
    return policy


def test_a_frame_is_encoded_by_names_as_it_was_at_first():
    expected = [[30, 0, 0, 0, 1, 5, 1, 0], [40, 0, 0, 1, 0, 1000, 1, 0], [40, 1, 1, 0, 0, 2, 0, 1]]
    assert encoding()._read(FRAME)[:3].tolist() == expected
    later = pd.DataFrame({"shop": [9.0], "extra": [1], "dose": ["2 g"], "town": ["Rye"], "age": ["55"]})
    with pytest.warns(UserWarning, match=r"contexts\[0\] has town = 'Rye'"):
        assert encoding()._read(later)[:].tolist() == [[55, 0, 0, 0, 0, 2000, 0, 1]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dose": [1, np.nan, 2, 3]}, r"dose is nan in contexts\[1\]"),
        ({"age": [1, 2, np.inf, 3]}, r"age is inf in contexts\[2\]"),
        ({"age": ["1", "2", "old", "3"]}, "row 3: age is 'old'"),
        ({"offer": ["a", "b", "d", "a"]}, r"actions\[2\] is 'd', but must name an arm"),
    ],
)
def test_a_bad_cell_is_named(change, message):
    frame = FRAME.assign(**change)
    with pytest.raises(ValueError, match=message):
        on_frames("LinTS").observe(frame, frame["offer"], [0] * 4, [1] * 4)


def test_an_encoding_that_does_not_fit_is_refused():
    for action, message in (
        (lambda: Encoding(FRAME, ["agee"]), "did you mean 'age'"),
        (lambda: build("LinTS", encoding=encoding()), "pass encoding.dim"),
        (lambda: on_frames("LinTS").propose().probabilities(FRAME[["age"]]), "no column 'town'"),
        (lambda: build("LinTS").observe(FRAME[["town"]], [0] * 4, [0] * 4, [1] * 4), "encoding="),
    ):
        with pytest.raises(ValueError, match=message):
            action()


def test_a_frame_of_numbers_needs_no_encoding_and_is_matched_by_names():
    contexts, *rest = uniform_log()
    frame, policy = pd.DataFrame(contexts.numpy(), columns=[*"wxyz"]), build("LinTS")
    policy.observe(frame, *rest)
    expected = taught("LinTS").propose().probabilities(contexts)
    assert torch.allclose(policy.propose().probabilities(frame[[*"zyxw"]]), expected)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("per_arm", [False, True])
def test_a_saved_rule_is_the_same_rule(name, per_arm, tmp_path):
    rule, contexts = taught(name, per_arm, floor=0.01).propose(), uniform_log(9, per_arm)[0]
    rule.save(tmp_path / "rule")
    loaded = Rule.load(tmp_path / "rule")
    assert (
        torch.equal(loaded.probabilities(contexts), rule.probabilities(contexts)) and loaded.size == rule.size
    )


def test_a_rule_scores_a_frame_in_a_process_without_frameworks(tmp_path):
    rule = on_frames("NeuralEnsemble").propose()
    rule.save(tmp_path / "rule")
    FRAME.to_csv(tmp_path / "frame.csv")
    script = f"""
import sys, pandas, torchbandit as tb
rule = tb.contextual.Rule.load({str(tmp_path / "rule")!r})
print(rule.probabilities(pandas.read_csv({str(tmp_path / "frame.csv")!r})).tolist())
assert not {{"pytorch_lightning", "hydra", "omegaconf", "torch._dynamo"}} & {{*sys.modules}}
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert np.allclose(json.loads(done.stdout), rule.probabilities(FRAME))


def test_a_file_that_is_no_sound_rule_is_refused(tmp_path):
    taught("LinTS").propose().save(path := tmp_path / "rule.npz")
    arrays, data = dict(np.load(path)), path.read_bytes()
    newer = np.array(json.dumps(json.loads(str(arrays["torchbandit-rule"])) | {"format": 2}))
    middle = data.index(arrays["parts/theta"].tobytes())
    for write, message in (
        (lambda: np.savez(path, **arrays | {"torchbandit-rule": newer}), "format 2; upgrade"),
        (lambda: np.savez(path, **arrays | {"parts/theta": np.array([{}], object)}), "damaged"),
        (lambda: np.savez(path, **arrays | {"parts/theta": np.zeros(2)}), "damaged"),
        (lambda: path.write_bytes(data[:middle] + b"x" + data[middle + 1 :]), "damaged"),
        (lambda: path.write_bytes(data[:-40]), "damaged"),
        (lambda: path.write_text("a,b\n"), "is no rule"),
        (path.unlink, "cannot read"),
    ):
        write()
        with pytest.raises(ValueError, match=message):
            Rule.load(path)


def test_rules_and_states_of_the_first_format_open():
    """Each policy `on_frames`: its rule's file, and in states.pt its state and the rule's probabilities."""
    stored = torch.load(HERE / "format1" / "states.pt", weights_only=True)
    assert stored.keys() >= {*NAMES[:8]}
    for name, case in stored.items():
        file = HERE / "format1" / f"{name}.rule"
        assert torch.allclose(Rule.load(file).probabilities(FRAME), case["probabilities"], atol=1e-9)
        policy = build(name, dim=8)
        policy.load_state_dict(case["state"])
        assert torch.allclose(policy.propose().probabilities(FRAME), case["probabilities"], atol=1e-9)
        policy.observe(FRAME, FRAME["offer"], [0, 1, 0, 1], [0.3] * 4)
        assert policy.rounds == 8 and policy.propose().probabilities(FRAME).isfinite().all()


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_page_on_logs_ends_with_a_good_rule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "logs.md").read_text("utf-8"), re.DOTALL
    ):
        exec(block, page)
    people = page["visitors"](5000)
    means = np.column_stack([page["chance_to_buy"](people.assign(offer=offer)) for offer in page["OFFERS"]])
    first, second = (
        (rule.probabilities(people).numpy() * means).sum(1).mean()
        for rule in (page["rule"], Rule.load("offers.rule"))
    )
    # Uniform offers get 0.2, and the best rule with this floor 0.37.
    assert 0.3 < first < second and page["policy"].rounds == 4000 and page["log"]["chance"].min() >= 0.05
    for found in (page["found"], page["confirmed"]):
        assert abs(found.value - first) < found.high - found.low < 0.12
