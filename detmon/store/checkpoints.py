"""Learned state on disk: numpy archives named after the end of the last poll that they hold."""

import zipfile
from pathlib import Path

import numpy as np

from detmon.store import forms

FOLDER = "checkpoints"
KEPT = 2  # so that one may be damaged
_VERSION = forms.VERSION_KEY.decode()


class DamagedCheckpoint(Exception):
    pass


def listed(directory: Path) -> dict[int, Path]:
    """By time, newest first."""
    found = {int(path.stem): path for path in (directory / FOLDER).glob("*.npz") if path.stem.isdigit()}
    return dict(sorted(found.items(), reverse=True))


def write(directory: Path, end: int, arrays: dict[str, np.ndarray]) -> None:
    """Empties `arrays` as it goes, so that a copy of the state is not held for longer than it must be."""
    arrays[_VERSION] = np.array(forms.VERSION)
    with forms.new_file(directory / FOLDER / f"{end}.npz") as file, zipfile.ZipFile(file, "w") as archive:
        while arrays:
            name, array = arrays.popitem()
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        archive.comment = str(len(archive.filelist)).encode()


def read(path: Path) -> dict[str, np.ndarray]:
    """The archive's checksums cover each array, and its comment counts them."""
    try:
        with zipfile.ZipFile(path) as archive:
            forms.check_version(path, int(_array(archive, f"{_VERSION}.npy")))
            if archive.comment != str(len(archive.filelist)).encode():
                raise ValueError("arrays are missing")
            arrays = {name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()}
    except (forms.NewerVersion, PermissionError, MemoryError):
        raise
    except Exception as error:  # damage can surface as almost anything, from zipfile or from numpy's header parser
        raise DamagedCheckpoint(f"{path} is damaged ({error})") from error
    del arrays[_VERSION]
    return arrays


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is compared at the member's end
        return array
