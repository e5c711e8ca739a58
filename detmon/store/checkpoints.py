"""Learned state on disk: numpy archives named after the end of the last poll that they hold."""

import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from detmon.store import serialization

FOLDER = "checkpoints"
KEPT = 2  # so that one may be damaged
_DRAFT = "draft"
_PIECE_BYTES = 1 << 20  # handled at once: it stays in the processor's cache from its copy to its checksum and its write
_VERSION = serialization.VERSION_KEY.decode()


class DamagedCheckpoint(Exception):
    pass


def listed(directory: Path) -> dict[int, Path]:
    """By time, newest first."""
    found = {int(path.stem): path for path in (directory / FOLDER).glob("*.npz") if path.stem.isdigit()}
    return dict(sorted(found.items(), reverse=True))


def draft(directory: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Hands the arrays to the system's cache, which is about as quick as copying them and takes no memory of ours."""
    serialization.make_folder(directory / FOLDER)
    path = directory / FOLDER / _DRAFT
    try:
        with zipfile.ZipFile(path, "w") as archive:
            for name, array in {_VERSION: np.array(serialization.VERSION), **arrays}.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = np.lib.format.header_data_from_array_1_0(array) | {"fortran_order": False}
                    np.lib.format.write_array_header_1_0(member, header)
                    member.writelines(_pieces(array))
            archive.comment = str(len(archive.filelist)).encode()
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _pieces(array: np.ndarray) -> Iterator[memoryview]:
    """Its bytes in C order. A field of an array of records is not contiguous, and must not be copied whole."""
    rows = np.atleast_1d(array)
    step = max(_PIECE_BYTES // max(rows[:1].nbytes, 1), 1)
    return (rows[first : first + step].ravel().view(np.uint8).data for first in range(0, len(rows), step))


def publish(directory: Path, end: int) -> None:
    """Waits for the draft to reach the disk, and makes it a checkpoint."""
    path = directory / FOLDER / _DRAFT
    serialization.sync(path)
    path.replace(path.with_name(f"{end}.npz"))
    serialization.sync(path.parent)


class Checkpoint(Mapping[str, np.ndarray]):
    """Reads an array each time that it is asked for, so that a start never holds the state twice."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive  # open until this object goes
        self._members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        del self._members[_VERSION]

    def __getitem__(self, name: str) -> np.ndarray:
        return _array(self._archive, self._members[name])

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


def read(path: Path) -> Checkpoint:
    """Checks the whole archive first: its checksums cover each array, and its comment counts them."""
    try:
        archive = zipfile.ZipFile(path)
        serialization.check_version(path, int(_array(archive, f"{_VERSION}.npy")))
        if archive.comment != str(len(archive.filelist)).encode():
            raise ValueError("arrays are missing")
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
    except (serialization.NewerVersion, PermissionError, MemoryError):
        raise
    except Exception as error:  # damage can surface as almost anything, from zipfile or from numpy's header parser
        raise DamagedCheckpoint(f"{path} is damaged ({error})") from error
    return Checkpoint(archive)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is compared at the member's end
        return array
