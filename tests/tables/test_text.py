import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import torchbandit as tb
from torchbandit.tables import text

ANIMALS = [
    "a sleepy cat",
    "two barking dogs",
    "a horse in a field",
    "kittens at play",
    "a flock of sheep",
    "a wild fox",
]
MONEY = [
    "interest rates rise",
    "a bank loan",
    "stock market crash",
    "quarterly profits",
    "income tax",
    "a mortgage",
]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    # Not by XDG_CACHE_HOME, which would move Hugging Face's cache too.
    monkeypatch.setattr(text, "cache_folder", lambda: tmp_path / "cache")


@pytest.fixture
def calls(monkeypatch):
    """Stands in for the encoder, and counts its uses."""
    calls = []

    def embeddings(texts, model):
        calls.append(model)
        return np.random.default_rng(0).normal(size=(len(texts), 8))

    monkeypatch.setattr(text, "sentence_embeddings", embeddings)
    return calls


def test_the_cache_is_kept_per_model_and_texts_and_may_be_damaged(tmp_path, calls):
    first = text.embed(ANIMALS + MONEY)
    assert np.array_equal(text.embed(ANIMALS + MONEY), first) and len(calls) == 1
    text.embed(ANIMALS)
    text.embed(ANIMALS, "another")
    assert len(calls) == 3
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert np.array_equal(text.embed(ANIMALS + MONEY), first) and len(calls) == 4


def test_components_agree_with_a_singular_value_decomposition():
    vectors = np.random.default_rng(0).normal(size=(40, 9)) * np.arange(1, 10)
    left, sizes, _ = np.linalg.svd(vectors - vectors.mean(0), full_matrices=False)
    assert abs(text.principal_components(vectors, 4)) == pytest.approx(abs(left * sizes)[:, :4])


def test_a_table_environment_takes_text(calls):
    env = tb.envs.table(
        pd.DataFrame({"line": ANIMALS + MONEY, "y": range(12)}), "y", text=["line"], text_model="mine"
    )
    assert env.arms.shape == (12, 4) and calls == ["mine"]


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ValueError, match=r'pip install "\.\[text\]"'):
        text.embed(ANIMALS)


def test_a_study_carries_results_over_to_texts_of_like_meaning(tmp_path):
    pytest.importorskip("transformers")
    try:
        study = tb.Study.create(
            tmp_path / "s", pd.DataFrame({"line": ANIMALS + MONEY}), text="line", batches=2, budget=9
        )
    except ValueError as error:
        if "cannot load the text model" not in str(error):
            raise
        pytest.skip(f"{text.DEFAULT_MODEL} is not available")
    study.record(pd.DataFrame({"line": ANIMALS[:4] + MONEY[:4], "reward": [5, 6, 5.5, 5.2, 1, 2, 1.5, 1.2]}))
    assert set(study.status().ranking["id"][:6]) == set(ANIMALS)


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    """The folder of a tiny untrained model."""
    transformers = pytest.importorskip("transformers")
    folder = tmp_path_factory.mktemp("encoder")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted({*" ".join(ANIMALS + MONEY).split()})]
    (folder / "vocab.txt").write_text("\n".join(words))
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(folder)
    return folder


def with_pooling(encoder, folder, settings, *layers):
    shutil.copytree(encoder, folder)
    paths = {"Transformer": "", "Pooling": "1_Pooling", **{layer: layer for layer in layers}}
    modules = [{"type": f"sentence_transformers.models.{kind}", "path": path} for kind, path in paths.items()]
    (folder / "modules.json").write_text(json.dumps(modules))
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling" / "config.json").write_text(json.dumps(settings))
    return str(folder)


def test_a_model_in_a_relative_folder_is_found_from_anywhere(tmp_path, monkeypatch, calls):
    (tmp_path / "mine").mkdir()
    monkeypatch.chdir(tmp_path)
    lines = pd.DataFrame({"line": ANIMALS})
    study = tb.Study.create(tmp_path / "s", lines, text="line", text_model="mine", batches=2, budget=9)
    monkeypatch.chdir(tmp_path / "mine")
    study.add(pd.DataFrame({"line": MONEY}))
    assert calls == [str((tmp_path / "mine").resolve())] * 2


@pytest.mark.parametrize("settings", [{"pooling_mode_cls_token": True}, {"pooling_mode": "cls"}])
def test_cls_pooling_takes_the_first_token(tmp_path, encoder, settings):
    from transformers import AutoModel, AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(encoder)(ANIMALS, padding=True, return_tensors="pt")
    first = AutoModel.from_pretrained(encoder)(**tokens).last_hidden_state[:, 0].detach()
    found = text.sentence_embeddings(ANIMALS, with_pooling(encoder, tmp_path / "m", settings))
    assert found == pytest.approx((first / first.norm(dim=1, keepdim=True)).numpy(), abs=1e-5)


@pytest.mark.parametrize(
    "settings, layers, cause",
    [
        ({"pooling_mode_lasttoken": True, "pooling_mode_mean_tokens": False}, [], "pooling 'lasttoken'"),
        (
            {"pooling_mode_mean_tokens": True, "pooling_mode_max_tokens": True},
            [],
            "mean_tokens and max_tokens",
        ),
        ({"pooling_mode": ["mean", "max"]}, [], "mean and max"),
        ({"pooling_mode_mean_tokens": True}, ["Dense"], "a Dense layer"),
        (["not", "settings"], [], "cannot be read"),
    ],
)
def test_other_poolings_are_refused(tmp_path, encoder, settings, layers, cause):
    with pytest.raises(ValueError, match=f"{cause}.*`text_model`"):
        text.embed(ANIMALS, with_pooling(encoder, tmp_path / "m", settings, *layers))
