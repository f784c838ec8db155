"""Pinned files: from the user's folder, or downloaded once."""

import os
from pathlib import Path
from typing import NamedTuple

from drbart._errors import InputError
from drbart._files import cache_folder

_HOST = "https://raw.githubusercontent.com"
_FOLDER = "DRBART_DATA"
_TIMEOUT = 30


class Pinned(NamedTuple):
    repository: str
    commit: str
    path: str
    sha256: str

    def fetch(self) -> Path:
        """A file that is already there is never replaced, whatever it holds."""
        import pooch

        folder = Path(os.environ.get(_FOLDER) or cache_folder()).expanduser()
        file = folder / self.path.rpartition("/")[2]
        url = f"{_HOST}/{self.repository}/{self.commit}/{self.path}"
        try:
            if not file.exists():
                downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
                pooch.retrieve(url, self.sha256, file.name, folder, downloader=downloader)
            found = pooch.file_hash(str(file))
        except (OSError, ValueError) as error:
            cause = "what arrived is not the expected file"
            if isinstance(error, OSError):
                cause = error.strerror or type(error).__name__
            raise InputError(
                f"Cannot get {file.name} ({cause}). Download {url} and save it as '{file}', or "
                f"set {_FOLDER} to a folder that holds it."
            ) from error
        if found != self.sha256:
            raise InputError(
                f"'{file}' is not the expected file: its SHA-256 should be {self.sha256}. Move it "
                f"away and try again, or replace it with {url}."
            )
        return file
