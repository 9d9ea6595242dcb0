"""The `offshell` program: its start, its notices and its exit status."""

import gc
import logging
import sys

import click

from torch_offshell.cli.commands import offshell
from torch_offshell.errors import InputError, Stopped
from torch_offshell.process import prepare_process


class _Notices(logging.Handler):
    """Shows each warning, and each piece of information once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        # The streams are looked up each time, because the progress bar swaps them.
        if record.levelno >= logging.WARNING:
            print(f"Warning: {record.getMessage()}", file=sys.stderr)
        elif record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            print(record.getMessage(), flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 0, with 2 for bad input, or with 1 for any other failure."""
    logger = logging.getLogger("torch_offshell")
    logger.handlers = [_Notices()]
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # A terminal that lacks Greek is no reason to fail.
        getattr(stream, "reconfigure", dict)(errors="replace")
    try:
        offshell.main(arguments, prog_name="offshell", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        status, message = 2, error.format_message()
    except click.UsageError as error:
        status, message = 2, f"Error: {error.format_message()}"
    except InputError as error:
        status, message = 2, f"Error: {error}"
    except click.Abort:
        status, message = 1, "Interrupted."
    except Stopped as error:
        status, message = 1, f"Stopped: {error}"
    except OSError as error:
        status, message = 1, f"Error: {error}"
    except (MemoryError, RuntimeError) as error:
        from torch_offshell.numerics.memory import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        status, message = 1, "Error: memory ran out. A run goes on from its checkpoint with resume."
    else:
        return
    finally:
        logger.handlers = []
    click.echo(message, err=True)
    sys.exit(status)


def launch() -> None:
    """Be the `offshell` program."""
    if sys.argv[1:2] in (["run"], ["resume"], ["converge"], ["doctor"]):
        prepare_process()
    # Sweeping all that PyTorch imports, again and again and once more at the end, costs seconds.
    gc.set_threshold(700, 10, 1000)
    main()
    gc.freeze()
