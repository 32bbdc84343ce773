"""The folder of compiled programs. Only `Program` uses it.

A stored program is code, so only files that no one else could have written are read. Each file is
a SHA-256 digest of its name and content, followed by that content.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

# Beyond this size, the programs that were used longest ago are deleted. One takes 1 to 3 MB.
MAX_BYTES = 500 * 10**6
# The folder may hold the user's own files too. Only those with this suffix are ever deleted.
SUFFIX = ".jaxslra-program"


def private_folder() -> Path | None:
    """The folder that `JAXSLRA_CACHE_DIR` names, or else the user's cache. None if it is off.

    Raises:
        OSError: If it cannot be created, or others can write to it.
    """
    name = os.environ.get("JAXSLRA_CACHE_DIR", platformdirs.user_cache_dir("jaxslra", False))
    if not name:
        return None
    place = Path(name).expanduser()
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    _require_private(place, place.stat())
    return place


def read(place: Path, name: str) -> bytes:
    """The content stored under a name. Raises `OSError` if it is absent, damaged or not private."""
    path = place / f"{name}{SUFFIX}"
    with path.open("rb") as file:
        _require_private(path, os.fstat(file.fileno()))
        digest, content = file.read(hashlib.sha256().digest_size), file.read()
    if digest != _digest(name, content):
        raise OSError(f"{path} is damaged.")
    with contextlib.suppress(OSError):  # a folder that cannot be written can still be read
        path.touch()
    return content


def write(place: Path, name: str, content: bytes) -> None:
    """Store content under a name. Another process sees either the whole file or none."""
    handle, draft = tempfile.mkstemp(SUFFIX, "draft-", place)
    try:
        with open(handle, "wb") as file:
            file.writelines([_digest(name, content), content])
        os.replace(draft, place / f"{name}{SUFFIX}")
    finally:
        Path(draft).unlink(missing_ok=True)
    _trim(place)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _require_private(path: Path, status: os.stat_result) -> None:
    if hasattr(os, "getuid"):
        is_private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    else:  # Windows shows no owner here, but keeps a user's home private
        is_private = path.resolve().is_relative_to(Path.home().resolve())
    if not is_private:
        raise PermissionError(f"Others can write to {path}.")


def _trim(place: Path) -> None:
    """Keep the most recently used programs that fit into `MAX_BYTES`."""
    files = {path: path.stat() for path in place.glob(f"*{SUFFIX}")}
    total = 0
    for path in sorted(files, key=lambda path: files[path].st_mtime_ns, reverse=True):
        total += files[path].st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
