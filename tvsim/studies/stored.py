"""The version of a stored study, checked before anything else is read."""

from pathlib import Path
from typing import Any

from tvsim.errors import InputError

FORMAT_VERSION = 1


def read_attributes(path: Path) -> dict[str, Any]:
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            attrs = {key: file.getncattr(key) for key in file.ncattrs()}
    except OSError as error:
        cause = "no such file" if not path.exists() else f"not a netCDF file ({error.strerror})"
        raise InputError(f"{path}: {cause}. Give a file that `tvsim run --out` wrote.") from None
    if attrs.get("kind") != "study" or "format_version" not in attrs:
        raise InputError(f"{path}: not a tvsim study. Give a file that `tvsim run --out` wrote.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format version is {attrs['format_version']}, and this tvsim reads up to "
            f"{FORMAT_VERSION}. Upgrade tvsim."
        )
    return attrs
