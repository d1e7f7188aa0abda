"""The one reader and writer of versioned files: what marks each format, and how old versions are brought up."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import tvsim
from tvsim.errors import InputError
from tvsim.errors.loaded import is_a
from tvsim.storage.documents import blame
from tvsim.storage.files import PathLike, atomic_path

MAX_JSON_BYTES = 1_000_000_000


def _header(content: Any) -> Any:
    return content.attrs if is_a(content, "xarray", "Dataset") else content


class Format(NamedTuple):
    """A kind of stored file. Its content is a dict, kept as JSON, or a dataset, kept as netCDF.

    To change a format, append a migration: the version follows from their number.
    """

    #: What messages call it, such as "tvsim design".
    title: str
    #: The value that marks its files.
    kind: str
    #: What writes one, for the remedy in a message.
    writer: str
    #: Entry i takes the content from version i + 1 to version i + 2.
    migrations: tuple[Callable[[Any], Any], ...] = ()
    #: The keys, or the dataset's attributes, that hold the kind and the version.
    keys: tuple[str, str] = ("kind", "format_version")

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    @property
    def stamp(self) -> dict[str, Any]:
        """The entries that mark content as this format's, at the present version, and name the tvsim that wrote it."""
        return {self.keys[0]: self.kind, self.keys[1]: self.version, "tvsim_version": tvsim.__version__}

    @property
    def remedy(self) -> str:
        return f"Give what {self.writer} wrote."

    def marks(self, content: Any) -> bool:
        header = _header(content)
        return isinstance(header, Mapping) and str(header.get(self.keys[0])) == self.kind

    def version_of(self, content: Any) -> int:
        """Refuse content of another kind, or from a later release."""
        found = str(_header(content).get(self.keys[1])) if self.marks(content) else ""
        if not found.isdecimal() or not int(found):
            raise InputError(f"this is not a {self.title}. {self.remedy}")
        if int(found) > self.version:
            raise InputError(
                f"its format version is {found}, and this tvsim reads up to version {self.version}. Upgrade tvsim."
            )
        return int(found)

    @contextmanager
    def current(self, content: Any) -> Iterator[Any]:
        """Yield the content at the present version, and call it damaged if nothing can be built from it."""
        pending = self.migrations[self.version_of(content) - 1 :]
        try:
            for migrate in pending:
                content = migrate(content)
            yield content
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, AssertionError, OverflowError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"this {self.title} is damaged: {reason}. {self.remedy}") from None

    def save(self, path: PathLike, content: Mapping[str, Any], default: Any = None) -> None:
        """Write JSON, one key a line. `default` makes other values plain, as in `json.dumps`."""
        entries = (self.stamp | dict(content)).items()
        lines = [f" {json.dumps(key)}: {json.dumps(value, default=default)}" for key, value in entries]
        with atomic_path(path) as scratch:
            scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

    @contextmanager
    def loading(self, path: PathLike) -> Iterator[Any]:
        """As `current`, for a JSON file, which every error then names."""
        with blame(path), self.current(self.read(path)) as content:
            yield content

    def read(self, path: PathLike) -> Any:
        """A JSON file's content as it stands, not yet checked."""
        path = Path(path)
        try:
            if (size := path.stat().st_size) <= MAX_JSON_BYTES:
                return json.loads(path.read_bytes())  # json finds the encoding, as an editor may change it
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}. Check the path.") from None
        except (ValueError, RecursionError):
            raise InputError(
                f"this is not a whole {self.title}, since it is not JSON. {self.remedy}"
            ) from None
        raise InputError(
            f"its {size / 1e9:.1f} GB are past the limit of {MAX_JSON_BYTES / 1e9:g}. {self.remedy}"
        )

    def attributes(self, path: PathLike) -> dict[str, Any]:
        """A netCDF file's attributes, checked before anything else of it is read."""
        import netCDF4

        with blame(path):
            try:
                with netCDF4.Dataset(path) as file:
                    attrs = {key: file.getncattr(key) for key in file.ncattrs()}
            except OSError as error:
                cause = f"not a netCDF file ({error.strerror})" if Path(path).exists() else "no such file"
                raise InputError(f"{cause}. {self.remedy}") from None
            self.version_of(attrs)
        return attrs


# Reports read these two without the code that writes them.
STUDY = Format("tvsim study", "study", "`tvsim run --out FILE.nc`")
TRACKING_RESULT = Format("tracking result", "track", "`tvsim track --out FILE.nc`")
