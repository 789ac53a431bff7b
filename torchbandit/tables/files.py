"""Write a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: Path, data: bytes) -> Iterator[None]:
    """Write `data` beside `path` now, and put it in the place of `path` if the block ends well."""
    scratch = path.parent / f".torchbandit-{secrets.token_hex(6)}.tmp"
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"cannot write {path}: it is a folder or a device; name a file")
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        # Windows refuses even this rename while Excel has the file, so that shows before the block runs.
        with _refusal_explained(path), suppress(FileNotFoundError):
            path.rename(path)
        yield
        with _refusal_explained(path):
            scratch.replace(path)
    except FileNotFoundError:
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}") from None
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror or error}; choose another place") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def in_use(path: Path) -> str:
    return (
        f"cannot write {path}: it is open in another program, such as Excel, or it is protected; "
        "close it, and run the same command again"
    )


@contextmanager
def _refusal_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise ValueError(in_use(path)) from None


def write_file(path: Path, data: bytes) -> None:
    with replacing(path, data):
        pass
