"""Text as features: a sentence encoder's embeddings, reduced to their main directions and cached."""

import hashlib
import io
import json
import logging
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from torchbandit.tables.files import write_file
from torchbandit.tables.text_model import DEFAULT_MODEL, located, pooling_of

TEXT_FEATURES = 32
MOST_TEXTS = 200_000
CACHE_FORMAT = 1
_MOST_TOKENS = 256
_TEXTS_AT_ONCE = 64


def embed(texts: Sequence[str], model: str = DEFAULT_MODEL) -> np.ndarray:
    """Features `[len(texts), m]` of distinct texts: their embeddings' first principal components."""
    if len(texts) > MOST_TEXTS:
        raise ValueError(f"a `text` column may hold {MOST_TEXTS:,} different texts, not {len(texts):,}")
    model = located(model)
    path = _cache_path(texts, model)
    # The cache only saves time, so one that is damaged or cannot be written is no error.
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        stored = np.load(file)
        if stored["format"] == CACHE_FORMAT and len(stored["features"]) == len(texts):
            return stored["features"]
    features = principal_components(sentence_embeddings(texts, model), TEXT_FEATURES)
    with suppress(OSError, ValueError):
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(packed := io.BytesIO(), format=CACHE_FORMAT, features=features)
        write_file(path, packed.getvalue())
    return features


def sentence_embeddings(texts: Sequence[str], model: str) -> np.ndarray:
    """Each text's token vectors, pooled as the model asks and scaled to length 1, `[len(texts), width]`."""
    import torch
    from tqdm import tqdm

    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError:
        raise ValueError('`text` is an extra; in torchbandit\'s folder, run: pip install ".[text]"') from None
    try:
        with _quiet_loading(), torch.random.fork_rng(devices=[]):
            tokenizer, encoder = AutoTokenizer.from_pretrained(model), AutoModel.from_pretrained(model).eval()
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot load the text model {model!r}; check the connection, or set `text_model` to a "
            "Hugging Face name or a folder"
        ) from error
    with _quiet_loading():
        pooling = pooling_of(model)
    if encoder.config.is_encoder_decoder or tokenizer.pad_token is None:
        raise ValueError(
            f"{model!r} is no sentence encoder; choose another `text_model`, such as {DEFAULT_MODEL}"
        )
    # Texts of like length share a pass, which spares most of the padding.
    order = np.argsort([len(text) for text in texts], kind="stable")
    longest = min(_MOST_TOKENS, tokenizer.model_max_length)
    parts = []
    for start in tqdm(range(0, len(texts), _TEXTS_AT_ONCE), "Embedding", delay=2, leave=False, disable=None):
        some = [texts[index] for index in order[start : start + _TEXTS_AT_ONCE]]
        tokens = tokenizer(some, padding=True, truncation=True, max_length=longest, return_tensors="pt")
        with torch.inference_mode():
            vectors = encoder(**tokens).last_hidden_state.float()
        mask = tokens["attention_mask"]
        if pooling == "cls":
            mask = mask * (mask.cumsum(1) == 1)
        summed = (vectors * mask[..., None]).sum(1)
        parts.append(torch.nn.functional.normalize(summed, dim=-1).numpy())
    return np.concatenate(parts)[order.argsort()]


def principal_components(vectors: np.ndarray, most: int) -> np.ndarray:
    """Coordinates `[n, m]` along the directions of most variance.

    At most one for every four vectors: with all of them, standardising would make every text
    equally far from every other.
    """
    centred = vectors.astype(float) - vectors.mean(0, dtype=float)
    variances, directions = np.linalg.eigh(centred.T @ centred)
    count = min(most, max(1, len(vectors) // 4), int((variances > 1e-10).sum()))
    directions = directions[:, ::-1][:, :count]
    signs = np.sign(directions[abs(directions).argmax(0), np.arange(count)])
    return centred @ (directions * signs)


@contextmanager
def _quiet_loading() -> Iterator[None]:
    from transformers.utils import logging as chatter

    bars = chatter.is_progress_bar_enabled()
    chatter.disable_progress_bar()
    # The download client logs every request.
    logs = {log: log.level for log in map(logging.getLogger, ("transformers", "httpx", "httpx2"))}
    for log in logs:
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for log, level in logs.items():
            log.setLevel(level)
        if bars:
            chatter.enable_progress_bar()


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchbandit"


def _cache_path(texts: Sequence[str], model: str) -> Path:
    # A model in a folder may be trained further under the same name.
    folder = Path(model)
    files = sorted([*folder.iterdir(), *folder.glob("*/config.json")]) if folder.is_dir() else []
    version: list[object] = [(file.name, file.stat().st_mtime_ns) for file in files]
    # Entries without this mark were mean-pooled, whatever their model asked for.
    version += ["own pooling"] * (model != DEFAULT_MODEL)
    digest = hashlib.sha256(json.dumps([model, version, TEXT_FEATURES, list(texts)]).encode()).hexdigest()
    return cache_folder() / f"text-{CACHE_FORMAT}-{digest[:32]}.npz"
