"""The command line that the validation and the benchmarks share."""

import argparse
from collections.abc import Callable, Iterator

Table = Callable[..., Iterator[str]]


def print_chosen(description: str | None, tables: list[Table], **options: str) -> None:
    """Print the tables that the command line names as NAME or NAME:ARGUMENT, or else all.

    Each of the `options` is a flag with its default, and is passed on as a keyword.
    """
    known = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(known), help=", ".join(known))
    for option, default in options.items():
        parser.add_argument(f"--{option}", default=default)
    given = vars(parser.parse_args())
    requests = [request.split(":") for request in given.pop("names")]
    if unknown := {name for name, *_ in requests} - known.keys():
        parser.error(f"no such name: {', '.join(unknown)}")
    for name, *arguments in requests:
        print(f"\n## {name}\n")
        for line in known[name](*arguments, **given):
            print(line, flush=True)
