"""Writing files so that nothing is lost."""

import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from gridsim.core.errors import InputError, listing


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the whole new file or the old one, whenever the program stops."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, to replace a user's files or to write where we cannot."""
    paths = list(paths)
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file")
        if blocker := next((parent for parent in path.parents if parent.is_file()), None):
            raise InputError(f"{blocker} is a file; give the name of a folder")
    if not overwrite and (taken := [path for path in paths if path.exists()]):
        raise InputError(
            f"will not overwrite {listing(taken)}. Choose another place, "
            "or pass --force (overwrite=True in Python)"
        )


def write_files(files: Mapping[Path, str | bytes], overwrite: bool) -> list[Path]:
    """Write all of them or, if one is in the way, none."""
    check_free(files, overwrite)
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)
