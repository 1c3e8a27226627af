"""The folder that a command writes to."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..framework.checks import InputError
from ..framework.files import FilePath


@contextmanager
def output_folder(path: FilePath) -> Iterator[Path]:
    """A scratch folder whose files move to `path` once all are written. A failure leaves earlier results whole."""
    path = Path(path)
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".writing-", dir=path)
    except OSError as error:
        raise InputError(f"{path} can't be used as a folder: {error.strerror}. Choose another.") from None
    try:
        with scratch as folder:
            yield Path(folder)
            files = sorted(Path(folder).iterdir())
            for file in files:
                if (path / file.name).is_dir():
                    raise InputError(f"{path / file.name} is a folder, where a file should go. Move it away.")
            for file in files:
                file.replace(path / file.name)
    finally:
        for empty in created:
            if not any(empty.iterdir()):
                empty.rmdir()
