"""A run's results as an xarray Dataset."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from torch_offshell.errors import missing_extra

if TYPE_CHECKING:
    import xarray

Columns = Mapping[str, NDArray[Any]]
_NUMBER = "member's number"
"""No parameter can have this name."""


def to_dataset(
    t: NDArray[Any], norms: Columns, members: Columns, parameters: Columns, settings: dict[str, Any]
) -> "xarray.Dataset":
    """Do `Run.to_xarray`."""
    try:
        import xarray
    except ImportError:
        raise missing_extra("to_xarray", "xarray") from None
    who = {name: members[name] for name in ("method", *parameters)}
    varying = [name for name, column in who.items() if len(set(column.tolist())) > 1]
    variables: dict[str, Any] = {name: (("member", "t"), column) for name, column in norms.items()}
    for name in sorted(members.keys() - {*who, "member"}):
        title = name
        while title in variables or (title != name and title in members):
            title = f"final_{title}"
        variables[title] = "member", members[name]
    coordinates = {k: ("member", v) if k in varying else v[0] for k, v in who.items()}
    attributes = {"study": tomli_w.dumps(settings)}
    dataset = xarray.Dataset(variables, {"t": t, **coordinates}, attributes)
    points = set(zip(*(who[name].tolist() for name in varying), strict=True))
    size = math.prod(len(set(who[name].tolist())) for name in varying)
    numbers = np.asarray(members["member"])
    if not len(points) == len(numbers) == size:
        return dataset.assign_coords(member=numbers)
    dataset = dataset.assign_coords({_NUMBER: ("member", numbers)})
    if len(varying) == 1:
        return dataset.swap_dims(member=varying[0]).rename({_NUMBER: "member"})
    unstacked = dataset.set_index(member=varying).unstack("member")
    return unstacked.rename({_NUMBER: "member"}).transpose(*varying, "t")
