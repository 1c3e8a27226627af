"""What several tests need."""

import contextlib
import io
from types import SimpleNamespace

import pytest

from dmckit.framework import Plant, Transfer
from dmckit.studies.commands import main


def single(*args, **keywords):
    """A plant u -> y of one transfer function."""
    return Plant.from_transfer([Transfer("u", "y", *args, **keywords)])


def dmckit(*arguments):
    """Run the command line in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as end:
        main([str(argument) for argument in arguments])
    return SimpleNamespace(status=end.value.code, out=out.getvalue(), err=err.getvalue())
