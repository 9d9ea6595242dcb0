"""What was read from a slice file, for the user and for run.json."""

from typing import Any

from torch_offshell.io.slices.contents import Contents, listed
from torch_offshell.relativity.slices.slice import Slice, space_of

Account = dict[str, Any]


def account_of(contents: Contents, data: Slice) -> Account:
    """Gather the facts as plain values."""
    grid = {"members": len(data), "n": list(data.n), "box": list(data.box)} | space_of(
        data
    ).settings()
    rest = {"ignored": contents.ignored, "assumed": list(dict.fromkeys(contents.assumed))}
    return {"format": contents.format, **contents.facts, **grid, "matter": str(data.matter), **rest}


def in_words(name: object, account: Account) -> str:
    """Return a line of facts, and one of assumptions if there are any."""

    def triple(key: str) -> str:
        return " x ".join(f"{value:g}" for value in account[key])

    wording = {
        "variables": "{} variables",
        "iteration": "iteration {}",
        "time": "t = {:g}",
        "level": "level {}",
    }
    source = [
        account["format"],
        *(w.format(account[k]) for k, w in wording.items() if k in account),
    ]
    members = f"{account['members']} slices of " * (account["members"] > 1)
    facts = [f"{members}{triple('n')} points in a box of {triple('box')}"]
    if any(account.get("cut", ())):
        facts.append(f"{triple('cut')} boundary points cut off")
    facts += [
        account["matter"],
        *[f"ignored {listed(account['ignored'])}"] * bool(account["ignored"]),
    ]
    assumed = f"\nAssumed: {' '.join(account['assumed'])}" * bool(account["assumed"])
    return f"Read {name} ({', '.join(source)}): {'; '.join(facts)}.{assumed}"
