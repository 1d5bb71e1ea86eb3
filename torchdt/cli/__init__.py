"""The command line. Commands import PyTorch only when they run, so that help is instant."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from torchdt import __version__
from torchdt.cli.commands import typer_function
from torchdt.cli.messages import remember_arguments, show, spelling
from torchdt.flags.by_command import COMMANDS
from torchdt.registry import OptionError

USER_ERROR = 2
INTERRUPTED = 130  # as after Ctrl-C

app = typer.Typer(
    help="Dynamic textures: video of any length and size from a short clip.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for name, command in COMMANDS.items():
    app.command(name, help=command.help)(typer_function(name, command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"torchdt {__version__}")
        raise typer.Exit


@app.callback()
def _common_flags(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake ends in a message and status 2."""
    _tune_process()
    remember_arguments(sys.argv[1:] if arguments is None else arguments)
    # These unwind like Ctrl-C, which removes an unfinished file. Under nohup, SIGHUP stays ignored.
    previous = {
        number: signal.signal(number, signal.default_int_handler)
        for name in ("SIGTERM", "SIGHUP")
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: show(f"note: {message}")
            app(arguments, prog_name="torchdt")
    except OptionError as error:
        _fail(f"{spelling(error.option)} does not apply to --method {error.method}")
    except (ValueError, OSError) as error:
        _fail(error)
    except OverflowError as error:
        _fail(f"a number among the flags is too large: {error}")
    except (MemoryError, RuntimeError) as error:
        from torchdt._core.devices import is_out_of_memory

        # An interrupt inside `threading.Condition.wait` surfaces as an error from its lock.
        if isinstance(error.__context__, KeyboardInterrupt):
            sys.exit(INTERRUPTED)
        if not is_out_of_memory(error):
            raise
        _fail(str(error) or "out of memory")
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _fail(message: object) -> NoReturn:
    show(f"error: {message}")
    sys.exit(USER_ERROR)


def _tune_process() -> None:
    """Tune the process for video, before PyTorch is imported. The user's own settings win."""
    if "torch" in sys.modules:
        return
    # Idle threads would spin on the cores that the codecs need.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # Frames are large and short-lived; without huge pages, page faults cost more than arithmetic.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    gc.set_threshold(100_000)  # importing PyTorch creates a million objects, and frees none
    atexit.register(gc.freeze)
