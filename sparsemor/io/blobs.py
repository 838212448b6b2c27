"""Bytes with a name: files, compressed files and members of archives."""

import bz2
import gzip
import io
import lzma
import mmap
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import IO, Any

from sparsemor.errors import InputError
from sparsemor.io import limits

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Name the file in whatever goes wrong. Other people's parsers raise all kinds of errors."""
    try:
        yield
    except InputError as error:
        if str(error).startswith("Cannot read "):
            raise
        raise InputError(f"Cannot read {label}: {error}") from None
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) else None
        cause = cause or f"it is damaged or truncated ({error or type(error).__name__})"
        raise InputError(f"Cannot read {label}: {cause}.") from None


@dataclass(frozen=True)
class Blob:
    """`name` is the path that sets are matched by, and `label` what messages call it."""

    name: str
    label: str
    raw: Callable[[], IO[bytes]]

    @classmethod
    def of(cls, path: Path) -> "Blob":
        return cls(path.name, str(path), lambda: path.open("rb"))

    @cached_property
    def _expanded(self) -> bytes | None:
        with self.raw() as file:
            start, packed = file.read(6), file.seek(0, io.SEEK_END)
            for magic, decompressor in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    file.seek(0)
                    return limits.read_bounded(decompressor(file), packed)
        return None

    def open(self) -> IO[bytes]:
        """The content, decompressed if need be."""
        return self.raw() if self._expanded is None else io.BytesIO(self._expanded)

    def head(self, size: int = 4096) -> bytes:
        with self.open() as file:
            return file.read(size)

    def start(self, size: int) -> bytes:
        """The first bytes, without expanding all of a compressed file."""
        with self.raw() as file:
            magic, _ = file.read(6), file.seek(0)
            opener = next((d for mark, d in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
            return bytes((opener(file) if opener else file).read(size))

    def read(self) -> bytes:
        with self.open() as file:
            limits.check_bytes(4 * file.seek(0, io.SEEK_END), "parsing it")
            file.seek(0)
            return file.read()

    def mapped(self) -> Any:
        """The bytes, of which a plain file gives only those that are used."""
        with self.open() as file:
            if isinstance(file, io.BytesIO):
                return file.read()
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def members(self) -> list["Blob"] | None:
        """The files of a zip or tar archive, read into memory on demand; None if it is neither."""
        head = self.head()
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with self.open() as file, zipfile.ZipFile(file) as archive:
                entries = [
                    (i.filename, partial(self._unzip, i))
                    for i in archive.infolist()
                    if not i.is_dir()
                ]
        elif head[257:262] == b"ustar":
            with self.open() as file, tarfile.open(fileobj=file, mode="r:") as tar:
                entries = [(i.name, partial(self._untar, i)) for i in tar if i.isreg()]
        else:
            return None
        if len(entries) > limits.MAX_MEMBERS:
            raise InputError(f"it holds more than {limits.MAX_MEMBERS:,} files.")
        return [Blob(name, f"{name} in {self.label}", _once(read)) for name, read in entries]

    def _unzip(self, info: zipfile.ZipInfo) -> bytes:
        with self.open() as file, zipfile.ZipFile(file) as archive:
            packed = min(info.compress_size, file.seek(0, io.SEEK_END))
            limits.check_expansion(info.file_size, packed)
            with archive.open(info) as member:
                return limits.read_bounded(member, packed)

    def _untar(self, info: tarfile.TarInfo) -> bytes:
        with self.open() as file:
            if info.issparse() or info.offset_data + info.size > file.seek(0, io.SEEK_END):
                raise InputError("it claims more bytes than the archive holds.")
            file.seek(info.offset_data)
            return file.read(info.size)


def _once(read: Callable[[], bytes]) -> Callable[[], IO[bytes]]:
    content = cache(read)
    return lambda: io.BytesIO(content())
