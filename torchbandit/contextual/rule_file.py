"""A rule's file: a NumPy archive of arrays and one JSON header, read without pickle."""

import io
import json
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch import Tensor

from torchbandit.tables.files import FilePath, write_file

FORMAT = 1
_HEADER = "torchbandit-rule"


def write(path: FilePath, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays[_HEADER] = np.array(json.dumps({"format": FORMAT, **header}))
    np.savez(packed := io.BytesIO(), **arrays)
    write_file(Path(path), packed.getvalue())


def read(path: FilePath) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check its name and folder") from None
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            header = json.loads(str(stored[_HEADER]))
            if header["format"] <= FORMAT:
                return header, {name: torch.from_numpy(stored[name]) for name in stored if name != _HEADER}
    except (BadZipFile, EOFError, KeyError, NotImplementedError, OSError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged, or is no rule; pass a file that Rule.save wrote") from None
    raise ValueError(f"{path} is in format {header['format']}; upgrade torchbandit")
