"""The file that ``save`` writes: a pickle, after a header that holds its length and its checksum.

The header is itself pickle's instructions, to read some bytes and to drop them, so ``pickle.load`` reads the file too.
"""

from __future__ import annotations

import errno
import hashlib
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

from proxyci.exceptions import ProxyCIError

Name = str | bytes | os.PathLike[Any]
_DAMAGED = "The file is damaged, or was not written by save()"
MISMATCH = f"{_DAMAGED}: it does not match its checksum. Use another copy, or fit the model again."
_SIGNATURE = b"proxyci sha256 \n"
_OPENING = pickle.PROTO + b"\x04" + pickle.SHORT_BINBYTES + bytes([len(_SIGNATURE) + 8 + 32]) + _SIGNATURE
_BLOCK = 1 << 24


def _header(body: bytes) -> bytes:
    return _OPENING + len(body).to_bytes(8, "little") + hashlib.sha256(body).digest() + pickle.POP


class _Reader:
    """A file, with some bytes put back in front. It reads in blocks, since a damaged length may be any number."""

    def __init__(self, file: IO[bytes], ahead: bytes = b"") -> None:
        self.file, self.ahead = file, ahead

    def read(self, size: int) -> bytes:
        parts, self.ahead = [self.ahead[:size]], self.ahead[size:]
        while (size := size - len(parts[-1])) and (part := self.file.read(min(size, _BLOCK))):
            parts.append(part)
        return b"".join(parts)

    def readline(self) -> bytes:
        line, end, self.ahead = self.ahead.partition(b"\n")
        return line + (end or self.file.readline())


def _unpickled(file: IO[bytes]) -> object:
    header = _Reader(file).read(len(_header(b"")))
    # An opening that is mostly right is a damaged header, and must not pass for a pickle that has none.
    if sum(a == b for a, b in zip(header, _OPENING, strict=False)) < len(_OPENING) / 2:
        return pickle.load(_Reader(file, header))
    body = _Reader(file).read(int.from_bytes(header[len(_OPENING) :][:8], "little"))
    if header != _header(body):
        raise ProxyCIError(MISMATCH)
    return pickle.loads(body)


def read(fname: Name | IO[bytes]) -> object:
    """Unpickle a file, once it has matched its checksum. Older files and plain pickles have no header."""
    if isinstance(fname, str | bytes | os.PathLike):
        with open(fname, "rb") as file:
            return read(file)
    try:
        return _unpickled(fname)
    except (ProxyCIError, OSError):
        raise
    except MemoryError as error:
        raise ProxyCIError("The file is damaged, or is too large for the memory that is free.") from error
    except Exception as error:  # pickle reads any bytes as instructions, and so may raise anything
        raise ProxyCIError(f"{_DAMAGED}: {error}") from error


def _beside(path: Path) -> IO[bytes] | None:
    """Open a new file in the same folder, if the folder allows one."""
    try:
        return open(path.with_name(f"{uuid.uuid4().hex[:16]}.partial"), "xb")
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.EACCES, errno.EPERM, errno.ENOENT, errno.ENOTDIR):
            return None
        raise


def write(value: object, fname: Name | IO[bytes]) -> None:
    """Pickle a value, after its header."""
    body = pickle.dumps(value, protocol=4)
    if not isinstance(fname, str | bytes | os.PathLike):
        fname.write(_header(body))
        fname.write(body)
        return
    write_whole(fname, _header(body), body)


def write_whole(fname: Name, *parts: bytes) -> None:
    """Write bytes. A file that exists is replaced only once the new one is whole, where its folder allows that."""
    path, exists = Path(os.fsdecode(os.path.realpath(fname))), os.path.exists(fname)
    # A pipe or a device is written to, never replaced.
    partial = None if exists and not os.path.isfile(fname) else _beside(path)
    try:
        with partial or open(fname, "wb") as file:
            if partial and exists:  # a file of patients' rows may have been made private
                shutil.copymode(fname, partial.name)
            file.writelines(parts)
        if partial:
            os.replace(partial.name, path if os.path.islink(fname) else fname)
    finally:
        if partial:
            Path(partial.name).unlink(missing_ok=True)
