"""Compiled kernels kept between processes. Whatever goes wrong here costs a compilation and nothing more."""

from __future__ import annotations

import hashlib
import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

LIMIT = 256 * 2**20

# Each subfolder has an equal share of the limit, so a store examines only a sixteenth of the entries.
_SHARES = [f"xinv-{digit:x}" for digit in range(16)]
_STALE_SECONDS = 3600
_OUR_NAME = re.compile(r"[0-9a-f]{32}\.kernel(\.[0-9a-f]{16}\.tmp)?")
_POSIX = os.name == "posix"
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_IMPORTED = time.time()


class _Folder(NamedTuple):
    """Names resolve against the descriptor that was checked. Windows has none, and uses the path."""

    fd: int | None
    path: Path

    def at(self, name: str) -> str:
        return name if _POSIX else os.path.join(self.path, name)

    def open(self, name: str, flags: int) -> int:
        # Without O_NONBLOCK, a pipe in place of an entry would hang the caller.
        return os.open(self.at(name), flags | (os.O_NOFOLLOW | os.O_NONBLOCK if _POSIX else 0), 0o600, dir_fd=self.fd)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.at(name), dir_fd=self.fd)

    def files(self) -> dict[str, os.stat_result]:
        found = {}
        for name in filter(_OUR_NAME.fullmatch, os.listdir(self.path if self.fd is None else self.fd)):
            with suppress(FileNotFoundError):
                found[name] = os.lstat(self.at(name), dir_fd=self.fd)
        return {name: status for name, status in found.items() if stat.S_ISREG(status.st_mode)}


def fetch(key: str) -> bytes | None:
    """The payload stored under ``key`` by this version of the source, if it is there and intact."""
    with suppress(OSError):
        share, name, identity = _identify(key)
        with _opened(location()) as root, _opened(share, root) as folder, open(name, "rb", opener=folder.open) as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or not _private(status) or status.st_size > LIMIT // len(_SHARES):
                return None
            checksum, payload = file.read(32), file.read()
            if checksum == hashlib.sha256(identity + payload).digest():
                with suppress(OSError):  # a read-only cache still serves
                    os.utime(file.fileno() if _POSIX else folder.at(name))
                return payload
    return None


def store(key: str, payload: bytes) -> None:
    """Keep ``payload`` under ``key``, if that is possible."""
    with suppress(OSError):
        (share, name, identity), path = _identify(key), location()
        content, temporary = hashlib.sha256(identity + payload).digest() + payload, f"{name}.{os.urandom(8).hex()}.tmp"
        if len(content) > LIMIT // len(_SHARES):
            return
        # os.makedirs would leave the mode of the parents to the umask.
        for missing in reversed([level for level in (path, *path.parents) if not level.exists()]):
            missing.mkdir(0o700, exist_ok=True)
        with _opened(path) as root:
            with suppress(FileExistsError):
                os.mkdir(root.at(share), 0o700, dir_fd=root.fd)
            with _opened(share, root) as folder:
                try:
                    with open(temporary, "xb", opener=folder.open) as file:
                        file.write(content)  # no fsync: the checksum catches what a crash leaves
                    os.replace(folder.at(temporary), folder.at(name), src_dir_fd=folder.fd, dst_dir_fd=folder.fd)
                finally:
                    folder.remove(temporary)
                    _evict(folder)


def location() -> Path:
    """The folder, which need not exist. Raises ``OSError`` if there is none."""
    if chosen := os.environ.get("XINV_CACHE_DIR"):
        return Path(os.path.expanduser(chosen)).absolute()
    with suppress(ImportError, KeyError, RuntimeError, ValueError):
        import platformdirs

        path = Path(platformdirs.user_cache_dir("xinv", appauthor=False))
        if path.is_absolute():  # without a home, "~" can come back unexpanded
            return path
    raise OSError("the user's cache folder cannot be found; set XINV_CACHE_DIR")


def sizes() -> list[int]:
    """The size of each entry. Raises ``OSError`` with the reason if the cache is not in use."""
    _identify("")
    return [file.st_size for folder in _shares() for name, file in folder.files().items() if name.endswith(".kernel")]


def clear() -> None:
    """Remove every entry, even while the cache is turned off. Raises ``OSError`` if some may remain."""
    for folder in _shares():
        for name in folder.files():
            folder.remove(name)


def _shares() -> Iterator[_Folder]:
    for share in _SHARES:
        with suppress(FileNotFoundError), _opened(location()) as root, _opened(share, root) as folder:
            yield folder


def _evict(folder: _Folder) -> None:
    total, stale = 0, time.time() - _STALE_SECONDS
    for name, status in sorted(folder.files().items(), key=lambda item: -item[1].st_mtime_ns):
        if name.endswith(".kernel"):
            total += status.st_size
            unwanted = total > LIMIT // len(_SHARES)
        else:
            unwanted = status.st_mtime < stale
        if unwanted:
            with suppress(OSError):  # Windows keeps a file that another process is reading
                folder.remove(name)


def _private(status: os.stat_result) -> bool:
    return not _POSIX or (status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


@contextmanager
def _opened(name: str | Path, parent: _Folder | None = None) -> Iterator[_Folder]:
    path = parent.path / name if parent else Path(name)
    if not _POSIX:
        yield _Folder(None, path)
        return
    fd = parent.open(str(name), os.O_DIRECTORY) if parent else os.open(path, os.O_DIRECTORY)
    try:
        if not _private(os.fstat(fd)):
            raise PermissionError(f"{path} belongs to another user, or others can write to it")
        yield _Folder(fd, path)
    finally:
        os.close(fd)


def _identify(key: str) -> tuple[str, str, bytes]:
    """The entry's subfolder and name, and the digest that its checksum starts from."""
    if os.environ.get("XINV_CACHE") == "0":
        raise OSError("XINV_CACHE is 0")
    if (source := _source_digest()) is None:
        raise OSError("the source of xinv cannot be read, or has changed since it was imported")
    identity = hashlib.sha256(source + key.encode(errors="surrogatepass")).digest()
    return _SHARES[identity[-1] % len(_SHARES)], f"{identity[:16].hex()}.kernel", identity


@cache
def _source_digest() -> bytes | None:
    def sources(folder: str) -> Iterator[os.DirEntry[str]]:
        for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
            if entry.name.endswith((".py", ".cuh")):
                yield entry
            elif entry.is_dir() and entry.name != "__pycache__":
                yield from sources(entry.path)

    digest, complete = hashlib.sha256(), False
    with suppress(OSError):
        for source in sources(_PACKAGE):
            with open(source, "rb", buffering=0) as file:
                text = file.read()
                # After an upgrade in mid-run, the old compiler's output must not pass for the new one's.
                if _IMPORTED < os.fstat(file.fileno()).st_ctime <= time.time():
                    return None
            digest.update(b"%b\0%d\0%b" % (os.fsencode(source.path.removeprefix(_PACKAGE)), len(text), text))
            complete |= source.name == "__init__.py"  # an installation may hold bytecode only
        return digest.digest() if complete else None
    return None
