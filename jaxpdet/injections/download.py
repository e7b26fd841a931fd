"""The public LVK injection releases, fetched from Zenodo."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from jaxpdet._hdf5 import opened
from jaxpdet._support import PathLike
from jaxpdet.errors import InputError, JaxpdetError

SERVER = "https://zenodo.org"


class Published(NamedTuple):
    """A file on Zenodo. Its size and checksum are None where they are not on record here."""

    record: int
    file: str
    size: int | None = None
    md5: str | None = None

    @property
    def url(self) -> str:
        return f"{SERVER}/records/{self.record}/files/{quote(self.file)}?download=1"


def _o3(population: str, size: int | None = None, md5: str | None = None) -> Published:
    return Published(7890437, f"endo3_{population}-LIGO-T2100113-v12.hdf5", size, md5)


def _gwtc3(population: str, size: int, md5: str) -> Published:
    file = f"o1+o2+o3_{population}_real+semianalytic-LIGO-T2100377-v2.hdf5"
    return Published(7890398, file, size, md5)


RELEASES = {
    "o3-bbh": _o3("bbhpop", 88_842_240, "dd6ba479ae01470320a3bdc68dbb3efc"),
    "o3-bns": _o3("bnspop"),
    "o3-nsbh": _o3("nsbhpop"),
    "o3-imbh": _o3("imbhpop"),
    "o3-mixture": _o3("mixture", 410_957_336, "ebbae2546c847a8656022f4c067fb266"),
    "o4a": Published(
        16740117,
        "samples-rpo4a_v2_20250503133839UTC-1366933504-23846400.hdf",
        1_442_289_200,
        "1cf34f975ebbb3c8cce461ee26467cd6",
    ),
    "o4ab": Published(
        19500064,
        "samples-rpo4ab-1366933504-55469568-clipped.hdf",
        2_941_792_668,
        "a1106c27ec6cfd906231613523f7b174",
    ),
    "gwtc3-bbh": _gwtc3("bbhpop", 63_149_928, "c21337a25b7318fdfd471cce549a547e"),
    "gwtc3-bns": _gwtc3("bnspop", 74_492_032, "e8771ffe77576f5092fb3d35e70c6749"),
    "gwtc3-nsbh": _gwtc3("nsbhpop", 65_353_690, "98c0ed32361a0f02813c92a9dcb90976"),
    "gwtc3-imbh": _gwtc3("imbhpop", 85_009_224, "c3017cd8cf1afa8bcd34c6447e9fc9da"),
    "gwtc3-mixture": _gwtc3("mixture", 361_745_836, "d9c14e817dac05c83c66e83fa8a211a0"),
    "gwtc4-mixture": Published(
        16740128,
        "mixture-semi_o1_o2-real_o3_o4a-polar_spins_20250503134659UTC.hdf",
        624_783_816,
        "65ebd98e8914858709603539198f940d",
    ),
    "gwtc5-mixture": Published(
        19500052,
        "mixture-semi_o1_o2-real_o3_o4a_o4b-polar_spins_20260410130052UTC-clipped.hdf",
        1_142_135_648,
        "1498cc813a770e6b5da86c8fbf2b3126",
    ),
}


class DownloadError(JaxpdetError, OSError):
    """A release did not arrive whole."""


def download_injections(
    name: str, *, folder: PathLike | None = None, progress: bool = False
) -> Path:
    """Fetch a public LVK injection release from Zenodo, unless it is there already.

    The file is checked against its MD5 sum, or where none is on record, for being a whole HDF5
    file. It gets its name only after that check, and never replaces another file. A busy
    server is tried again, and a download that broke off is continued, also by a later call.

    Args:
        name: such as "o3-bbh" (89 MB) or "o4ab" (2.9 GB). `jaxpdet download` lists them.
        folder: where to keep it. By default the folder that the environment variable
            `JAXPDET_CACHE` names, or else the user's cache folder.
        progress: show a bar on standard error.

    Returns:
        The path of the file, for `read_injections`.

    Raises:
        InputError: if the name is unknown, or another file is in the release's place.
        JaxpdetError: if the file does not arrive whole, or there is no room for it. This error is
            also an `OSError`.
    """
    from platformdirs import user_cache_dir

    from jaxpdet.injections.transfer import Partial, fetch

    if name not in RELEASES:
        raise InputError(f"Unknown release {name!r}. Choose one of {', '.join(RELEASES)}.")
    release = RELEASES[name]
    home = Path(folder or os.environ.get("JAXPDET_CACHE") or user_cache_dir("jaxpdet")).expanduser()
    if home.exists() and not home.is_dir():
        raise InputError(f"{home} is a file; expected a folder to download into.")
    path = home / release.file
    if path.exists():
        return _already_there(path, name)
    home.mkdir(parents=True, exist_ok=True)
    partial = Partial(path)
    if release.size and (free := shutil.disk_usage(home).free) < release.size - partial.size:
        raise DownloadError(
            f"{name} takes {release.size / 1e6:,.0f} MB, but {home} has {free / 1e6:,.0f} MB free."
            " Choose another folder with --folder (folder= in Python)."
        )
    otherwise = f"or fetch {release.url} by other means into {home}."
    # What an earlier call left may be the flaw, so it earns one fresh start.
    for _ in range(2 if partial.size else 1):
        try:
            size, has_checksum = release.size or 0, bool(release.md5)
            fetch(release.url, partial, size=size, has_checksum=has_checksum, progress=progress)
            if not (flaw := _flaw(partial.file, release)) and not path.exists():
                os.replace(partial.file, path)
                partial.discard()
                return path
        except OSError as error:
            if not path.exists():
                if not partial.size:
                    partial.discard()
                raise DownloadError(
                    f"The download of {name} failed: {error}. Try again"
                    + (f" to go on from {partial.size:,} bytes," if partial.size else ",")
                    + f" {otherwise}"
                ) from error
        partial.discard()
        if path.exists():  # another job was quicker
            return _already_there(path, name)
    raise DownloadError(
        f"The download of {name} failed, and nothing was kept: {flaw}. Try again, {otherwise}"
    )


def _already_there(path: Path, name: str) -> Path:
    if flaw := _flaw(path, RELEASES[name]) if path.is_file() else "it is a folder":
        raise InputError(f"{path} is not the release {name}: {flaw}. Remove it, and try again.")
    return path


def _flaw(file: Path, release: Published) -> str | None:
    if release.size not in (None, size := file.stat().st_size):
        return f"it has {size:,} bytes, not {release.size:,}"
    if release.md5 is not None:
        with file.open("rb") as content:
            # Systems in FIPS mode forbid MD5 for any other use.
            digest = hashlib.file_digest(content, lambda: hashlib.md5(usedforsecurity=False))
        md5 = digest.hexdigest()
        return None if md5 == release.md5 else f"its MD5 checksum is {md5}, not {release.md5}"
    try:
        with opened(file):
            return None
    except InputError:
        return "it is not a whole HDF5 file"
