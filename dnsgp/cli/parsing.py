"""What Click lacks: options with several values, and errors on one line."""

import os
import re
import signal
import sys
import threading
from typing import Any, NoReturn

import click

from dnsgp.errors import Error

_OPTION = re.compile(r"--?[A-Za-z]|--$")


class Several(click.Option):
    """An option that takes up to ``most`` values, as in ``--coords lon lat``."""

    def __init__(self, *args: Any, most: int, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "multiple": True})
        self.most = most


def _is_path(word: str) -> bool:
    return "://" in word or "*" in word or (os.path.exists(word) and bool(os.path.splitext(word)[1]))


class Command(click.Command):
    """Spells ``--coords lon lat`` as ``--coords=lon --coords=lat`` for Click."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        limits = {flag: p.most for p in self.params if isinstance(p, Several) for flag in p.opts}
        spelled: list[str] = []
        flag, taken = "", 0
        for word in args:
            if flag and taken < limits[flag] and not _OPTION.match(word) and not (taken and _is_path(word)):
                spelled += [flag, word] if taken else [word]
                taken += 1
            else:
                spelled.append(word)
                flag, taken = (word if word in limits else ""), 0
        return super().parse_args(ctx, spelled)


def one_line(text: str) -> str:
    """Text without line breaks, and without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", " ".join(text.split()))


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"dnsgp: error: {one_line(message)}", err=True)
    sys.exit(status)


class Program(click.Group):
    """Ends every foreseen failure with one line and a status that is not zero."""

    command_class = Command

    def main(self, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        # A batch system ends a job with SIGTERM, which by default would leave temporary files behind.
        can_trap = threading.current_thread() is threading.main_thread()
        before = signal.signal(signal.SIGTERM, signal.default_int_handler) if can_trap else None
        try:
            sys.exit(super().main(*args, **{**kwargs, "standalone_mode": False}))
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(error.exit_code)
        except click.ClickException as error:
            _fail(f"{error.format_message()} See --help.", error.exit_code)
        except click.Abort:
            _fail("Interrupted.", 130)
        except (Error, OSError) as error:
            _fail(str(error), 1)
        except MemoryError as error:
            _fail(f"Out of memory ({error}). Set --memory-limit, or choose a wider spacing.", 1)
        finally:
            if before is not None:
                signal.signal(signal.SIGTERM, before)
