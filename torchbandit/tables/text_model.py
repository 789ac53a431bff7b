"""Where a text model is, and how it turns its token vectors into one for the text."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_POOLINGS = {"mean": "mean", "mean_tokens": "mean", "cls": "cls", "cls_token": "cls"}
# Scaling to length 1 is done for every model.
_HANDLED_MODULES = ("Transformer", "Pooling", "Normalize")


def located(model: str | os.PathLike[str]) -> str:
    """A folder as its full path, which holds from anywhere; a Hugging Face name as it is."""
    with suppress(OSError, RuntimeError):
        if model and (folder := Path(model).expanduser()).is_dir():
            return str(folder.resolve())
    return os.fspath(model)


def pooling_of(model: str) -> str:
    """Either "mean" or "cls", as the model's sentence-transformers files say; without such files, "mean"."""
    if model == DEFAULT_MODEL:
        return "mean"
    try:
        modules = {
            entry["type"].split(".")[-1]: entry["path"] for entry in _read(model, "modules.json") or []
        }
        folder = modules.get("Pooling", "1_Pooling")
        settings = _read(model, f"{folder}/config.json") or {"pooling_mode": "unknown" if modules else "mean"}
        modes = settings.get("pooling_mode") or [
            name.removeprefix("pooling_mode_")
            for name, on in settings.items()
            if name.startswith("pooling_mode_") and on
        ]
        mode = modes if isinstance(modes, str) else " and ".join(modes) or "unknown"
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"cannot load the text model {model!r}: its pooling settings cannot be read; "
            "check the connection and its files, or choose another `text_model`"
        ) from error
    extra = [f"a {name} layer beside its pooling" for name in modules if name not in _HANDLED_MODULES]
    if extra or mode not in _POOLINGS:
        found = extra[0] if extra else f"the pooling {mode!r}"
        raise ValueError(
            f"the text model {model!r} uses {found}, and only plain mean or CLS pooling is handled; "
            f"choose another `text_model`, such as {DEFAULT_MODEL}"
        )
    return _POOLINGS[mode]


def _read(model: str, name: str) -> Any:
    """One of the model's JSON files, or None if it has no such file."""
    path = Path(model, name) if Path(model).is_dir() else _fetched(model, name)
    return json.loads(path.read_text("utf-8")) if path and path.is_file() else None


def _fetched(model: str, name: str) -> Path | None:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.utils import EntryNotFoundError, LocalEntryNotFoundError

    try:
        return Path(hf_hub_download(model, name))
    except LocalEntryNotFoundError as error:
        # A mirror answers with a bare 404. Offline, only the cache can know that there is no such file.
        status = getattr(getattr(error.__cause__, "response", None), "status_code", None)
        if status != 404 and try_to_load_from_cache(model, name) is None:
            raise
    except EntryNotFoundError:
        pass
    return None
