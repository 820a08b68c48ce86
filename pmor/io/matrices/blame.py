"""Every failure of a reader names its file, in words for the user."""

import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pmor.errors import InputError
from pmor.io.matrices.entry import malformed, truncated


@contextmanager
def blaming(path: Path, form: str = "its format") -> Iterator[None]:
    """Libraries raise all kinds of exceptions on a file that they do not understand."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: no permission to read it; change its mode") from None
    except MemoryError:
        raise InputError(
            f"{path}: reading it needs more memory than there is; store it sparse, or use a larger node"
        ) from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile):
        raise InputError(f"{path}: {truncated('its packed data end early or fail their checksum')}") from None
    except Exception as error:
        if isinstance(error, OSError) and "truncated file" in str(error):
            raise InputError(f"{path}: {truncated('it is shorter than its HDF5 header says')}") from None
        if isinstance(error, OSError) and error.errno and error.filename:
            raise InputError(f"{path}: it cannot be read ({error.strerror}); check the file system") from None
        raise InputError(f"{path}: {malformed(f'its content does not follow the rules of {form}')}") from error
