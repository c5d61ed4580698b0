"""A class or function of the user's own, given as FILE.py:NAME or as the object itself.

Such code is only ever named by a flag or an argument, never by a bench, a scenario or a run folder.
"""

from __future__ import annotations

import hashlib
import inspect
import linecache
import pickle
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from hil.errors import InputError
from hil.files.shell import command_line
from hil.files.text import read_text

_OUR_FOLDER = str(Path(__file__).parent)
_MOST_FRAMES = 12
_LONGEST_LINE = 300


@dataclass(frozen=True)
class UserCode:
    option: str
    """Such as "--user-filter"."""
    name: str
    path: Path | None
    """Absolute. None for an object that no file defines, as in a notebook."""
    source: str | None = field(repr=False)
    """The file as it was first read. That text is what runs, whatever becomes of the file."""
    given: Any = None
    """The object, if it was given as one."""
    pickled: bytes | None = field(default=None, repr=False)
    """The same, on its way to another process."""

    @staticmethod
    def of(option: str, given: object, noun: str) -> UserCode:
        """Reads and compiles the file, and runs nothing. `noun` is what NAME stands for, such as "CLASS"."""
        if callable(given):
            return _of_object(option, given)
        file, _, name = given.rpartition(":") if isinstance(given, str) else ("", "", "")
        if not file or not name.isidentifier():
            raise InputError(f"{option} is {given!r}; it takes FILE.py:{noun}, such as mine.py:Mine")
        source = read_text(Path(file))
        try:
            compile(source, file, "exec", dont_inherit=True)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise InputError(f"{option}: {file} is not valid Python: {error}") from None
        return UserCode(option, name, Path(file).absolute(), source)

    def __str__(self) -> str:
        return f"{self.path.name}:{self.name}" if self.path else self.name

    @property
    def flag(self) -> str:
        """For a command that is pasted in any folder. It names the file itself, never a copy."""
        return command_line(self.option, f"{self.path or 'FILE.py'}:{self.name}").partition(" ")[2]

    @property
    def sha256(self) -> str | None:
        return None if self.source is None else hashlib.sha256(self.source.encode()).hexdigest()

    def portable(self) -> UserCode:
        """A copy for another process. An object takes along the global variables that it uses."""
        if self.given is None:
            return self
        import cloudpickle

        # Another process may not be able to import its module: a test file, for one.
        module = inspect.getmodule(self.given)
        if module:
            cloudpickle.register_pickle_by_value(module)
        try:
            return replace(self, given=None, pickled=cloudpickle.dumps(self.given))
        except (pickle.PicklingError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{self.name} cannot be copied to a process of its own: {error}. Give it as FILE.py:NAME."
            ) from None
        finally:
            if module:
                cloudpickle.unregister_pickle_by_value(module)

    def load(self) -> Any:
        """Runs the file as a module, which may import the files beside it. Raises `InputError`."""
        if self.given is not None:
            return self.given
        try:
            if self.pickled is not None:
                return pickle.loads(self.pickled)
            names = self._execute()
        except (Exception, SystemExit) as error:
            raise InputError(f"{self} could not be loaded: {describe(error)}") from None
        if not callable(names.get(self.name)):
            own = [
                key for key, value in names.items() if getattr(value, "__module__", "") == names["__name__"]
            ]
            raise InputError(
                f"{self.path} has no class or function {self.name}. It defines {', '.join(own) or 'none'}."
            )
        return names[self.name]

    def _execute(self) -> dict[str, Any]:
        assert self.path and self.source is not None
        file, module = str(self.path), ModuleType(f"droopguard_user_{self.path.stem}")
        module.__file__, sys.modules[module.__name__] = file, module
        linecache.cache[file] = len(self.source), None, self.source.splitlines(keepends=True), file
        sys.path.insert(0, str(self.path.parent))
        exec(compile(self.source, file, "exec", dont_inherit=True), vars(module))
        return vars(module)


def describe(error: BaseException, headline: str | None = None) -> str:
    """One line that names the error, then its traceback without droopguard's own frames."""
    named = traceback.format_exception_only(error)
    first = next((line for line in named if not line.startswith(" ")), "").strip().partition("\n")[0]
    frames = [x for x in traceback.extract_tb(error.__traceback__) if not x.filename.startswith(_OUR_FOLDER)]
    if len(frames) > _MOST_FRAMES:
        del frames[_MOST_FRAMES // 2 : -_MOST_FRAMES // 2]
    lines = ["Traceback (most recent call last):\n", *traceback.format_list(frames)] if frames else []
    rest = "".join(lines if headline or not frames else [*lines, *named]).splitlines()
    return "\n".join(line[:_LONGEST_LINE] for line in [headline or first, *rest[: 4 * _MOST_FRAMES]])


def _of_object(option: str, given: Any) -> UserCode:
    path = source = None
    with suppress(TypeError, OSError, InputError):
        if file := inspect.getsourcefile(given):
            source, path = read_text(Path(file)), Path(file).absolute()
    return UserCode(option, getattr(given, "__name__", type(given).__name__), path, source, given)
