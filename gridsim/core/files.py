"""Writing files so that nothing is lost."""

import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from gridsim.core.errors import InputError, listing


def write_atomically(path: Path, content: str | bytes) -> None:
    """Leave either the whole new file or the old one, whenever the program stops."""
    _write_together({path: content})


def _write_together(files: Mapping[Path, str | bytes]) -> None:
    """All are written under other names first. If one then fails, the old ones go back."""
    drafts, backups, placed = {p: _beside(p) for p in files}, dict[Path, Path](), list[Path]()
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path].write_bytes(content.encode() if isinstance(content, str) else content)
        for path in [path for path in files if len(files) > 1 and path.exists()]:
            backups[path] = _beside(path)
            path.replace(backups[path])  # so a crash here leaves files missing, and never mixed
        for path in reversed(list(files)):
            placed.append(path)
            drafts[path].replace(path)
    except BaseException:
        for path in placed if len(files) > 1 else ():
            path.unlink(missing_ok=True)
        for path, backup in backups.items():
            if backup.exists():
                backup.replace(path)
        raise
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    for backup in backups.values():
        backup.unlink()


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:12]}.tmp")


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
    """Write all of them or, if one is in the way or fails, none."""
    check_free(files, overwrite)
    _write_together(files)
    return list(files)
