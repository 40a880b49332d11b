"""A folder of named entries that is replaced atomically, and read on any number of ranks.

Each rank writes its own rows with their ids. Data files are never changed; `checkpoint.json`
lists the live ones with their checksums, and renaming it into place commits a save.
"""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mri.errors import InputError
from mri.io.lock import Lock
from mri.linalg.layout import Layout
from mri.parallel import Array, on_root, together

FORMAT_VERSION = 5
"""In version 1 snapshots are orthonormal and have no offsets, and T is never "conditioned".
Up to version 2 the identity has no "details", and no piece is "provisional".
Up to version 3 verdicts are lists, and a small problem's surrogate has a "scaled probe".
Up to version 4 a piece has a "verdict" in words, and each fact is a note; see `saved`."""

_MANIFEST = "checkpoint.json"
_LOCK = "checkpoint.lock"
_DATA = re.compile(r"data-[0-9a-f]{16}-\d+-\d+\.npz")


class Entry(NamedTuple):
    """JSON data, arrays that all ranks share, and arrays of this rank's rows."""

    facts: dict[str, Any]
    small: dict[str, Array]
    rows: dict[str, Array]


class Checkpoint:
    """All methods are collective. The owner must call `close`.

    `objection` says why a saved identity is not that of this search, if it is not.
    """

    def __init__(
        self,
        folder: Path,
        layout: Layout,
        identity: dict[str, Any],
        objection: Callable[[Any], str],
    ) -> None:
        self._folder, self._layout, self._comm = folder, layout, layout.comm
        self._lock = Lock(folder / _LOCK)
        try:
            self._content = on_root(self._comm, lambda: self._open(identity, objection))
            files = [item for e in self._content["entries"].values() for item in e["files"]]
            together(self._comm, lambda: self._verify(files[self._comm.rank :: self._comm.size]))
        except BaseException:
            self._lock.withdraw()
            raise
        self.notes: dict[str, Any] = self._content["notes"]

    def facts(self) -> dict[str, dict[str, Any]]:
        """The JSON data of each entry. Local."""
        return {name: entry["facts"] for name, entry in self._content["entries"].items()}

    def read(self, name: str) -> Entry:
        return together(self._comm, lambda: self._read(self._content["entries"][name]))

    def write(self, entries: dict[str, Entry], notes: dict[str, Any]) -> None:
        """Add or replace these entries and notes, all or nothing."""
        self.notes.update(notes)
        token = on_root(self._comm, lambda: secrets.token_hex(8))
        mine = together(
            self._comm,
            lambda: [self._write(f"{token}-{i}", e) for i, e in enumerate(entries.values())],
        )
        files = zip(*self._comm.allgather(mine), strict=True)
        for (name, entry), shards in zip(entries.items(), files, strict=True):
            self._content["entries"][name] = {"facts": entry.facts, "files": list(shards)}
        on_root(self._comm, lambda: self._commit(self._content))

    def close(self) -> None:
        self._lock.release()

    def _refusal(self, why: str) -> InputError:
        return InputError(f"the checkpoint in {self._folder} {why}; it was left untouched")

    def _open(self, identity: dict[str, Any], objection: Callable[[Any], str]) -> dict[str, Any]:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not self._lock.acquire():  # Two jobs would delete each other's files.
                raise self._refusal("is in use by another run")
            if not (self._folder / _MANIFEST).exists():
                if any(_DATA.fullmatch(path.name) for path in self._folder.iterdir()):
                    raise self._refusal(f"is damaged: {_MANIFEST} is missing")
                content = {"identity": identity, "notes": {}, "entries": {}}
                self._commit(content)
                return content
            text = (self._folder / _MANIFEST).read_bytes()
        except OSError as error:
            raise InputError(
                f"cannot keep a checkpoint in {self._folder}: {error.strerror}"
            ) from error
        try:
            manifest = json.loads(text)
            version = manifest["format_version"]
            known = version in range(1, FORMAT_VERSION + 1)
            sound = not known or manifest["sha256"] == _digest(manifest["content"])
        except (ValueError, KeyError, TypeError, RecursionError):
            sound = False
        if not sound:
            raise self._refusal(f"is damaged: {_MANIFEST} is not as it was written")
        if not known:
            raise self._refusal(f"has format version {version!r}, which needs a newer release")
        if why := objection(manifest["content"]["identity"]):
            raise self._refusal(why)
        if version == 1:
            manifest["content"]["notes"]["conditioned"] = False
        if version <= 3:
            manifest["content"]["notes"]["scaled probe"] = True
        return manifest["content"]

    def _verify(self, files: list[tuple[str, str]]) -> None:
        for name, checksum in files:
            path = self._folder / name
            if not (_DATA.fullmatch(name) and path.is_file()):
                raise self._refusal(f"is damaged: {name} is missing")
            if _checksum(path) != checksum:
                raise self._refusal(f"is damaged: {name} is not as it was written")

    def _write(self, stem: str, entry: Entry) -> tuple[str, str]:
        arrays = {f"rows_{name}": array for name, array in entry.rows.items()}
        if self._comm.rank == 0:
            arrays |= {f"small_{name}": array for name, array in entry.small.items()}
        path = self._folder / f"data-{stem}-{self._comm.rank}.npz"
        with path.open("wb") as file:
            np.savez(file, ids=self._layout.ids, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        return path.name, _checksum(path)

    def _read(self, stored: dict[str, Any]) -> Entry:
        entry, ids = Entry(stored["facts"], {}, {}), self._layout.ids
        for file, _ in stored["files"]:
            with np.load(self._folder / file, allow_pickle=False) as shard:
                _, mine, theirs = np.intersect1d(ids, shard["ids"], True, return_indices=True)
                for key in shard:
                    kind, _, name = key.partition("_")
                    if kind == "small":
                        entry.small[name] = shard[key]
                    elif kind == "rows" and (len(mine) or name not in entry.rows):
                        array = shard[key]
                        if name not in entry.rows:
                            entry.rows[name] = np.zeros((len(ids), *array.shape[1:]), array.dtype)
                        entry.rows[name][mine] = array[theirs]
        return entry

    def _commit(self, content: dict[str, Any]) -> None:
        manifest = {
            "format_version": FORMAT_VERSION,
            "sha256": _digest(content),
            "content": content,
        }
        draft = self._folder / f"{_MANIFEST}.partial"
        with draft.open("w") as file:
            json.dump(manifest, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._folder / _MANIFEST)
        with suppress(OSError):  # The rename must be on disk before the old files go.
            _sync(self._folder)
        live = {name for entry in content["entries"].values() for name, _ in entry["files"]}
        for path in self._folder.iterdir():
            if _DATA.fullmatch(path.name) and path.name not in live:
                path.unlink()


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
