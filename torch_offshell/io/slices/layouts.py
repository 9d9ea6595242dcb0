"""From a file's arrays to g, K, the lapse and the shift, however the components are laid out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_offshell.errors import InputError
from torch_offshell.io.slices.contents import Contents, listed
from torch_offshell.io.slices.names import CONFORMAL_METRIC, CURVATURE, METRIC, SHIFT, TRACELESS
from torch_offshell.numerics.device import Array
from torch_offshell.relativity.tensors import SLOTS


def geometry(contents: Contents) -> dict[str, Any]:
    """Return the arguments `g`, `K`, `alpha` and `beta` of `Slice`."""
    arrays = contents.arrays
    if "g" not in arrays and {"chi", *CONFORMAL_METRIC} & set(arrays) and "gxx" not in arrays:
        chi, trace = np.moveaxis(stacked(arrays, ["chi", "K"]), -4, 0)[..., None, None, :, :, :]
        if not (chi > 0).all():
            raise InputError("chi is not positive everywhere.")
        h, A = (_unpacked(stacked(arrays, names)) for names in (CONFORMAL_METRIC, TRACELESS))
        _require_one_shape({"chi": arrays["chi"], "h11": arrays["h11"], "A11": arrays["A11"]})
        g, K = h / chi, (A + h * trace / 3) / chi
        contents.facts["variables"] = "BSSN"
    else:
        g, K = _tensor(contents, "g", METRIC), _tensor(contents, "K", CURVATURE)
    beta = vector(arrays, "beta", SHIFT, g.shape[-3:])
    return {"g": g, "K": K, "alpha": arrays.get("alpha"), "beta": beta}


def stacked(arrays: Mapping[str, Array], names: Sequence[str]) -> Array:
    """Stack separate components before the three axes of space."""
    if missing := [name for name in names if name not in arrays]:
        raise InputError(f"{listed(missing)} is missing. The file has: {listed(arrays)}.")
    _require_one_shape({name: arrays[name] for name in names})
    return np.stack([arrays[name] for name in names], axis=-4)


def _require_one_shape(arrays: Mapping[str, Array]) -> None:
    first, *_ = arrays
    for name, array in arrays.items():
        if array.ndim not in (3, 4) or array.shape != arrays[first].shape:
            other = f", like {first}, {arrays[first].shape}" * (name != first)
            raise InputError(f"{name} has the shape {array.shape}, not (nx, ny, nz){other}.")
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise InputError(f"{name} is not finite and real everywhere.")


def vector(
    arrays: Mapping[str, Array], name: str, parts: Sequence[str], grid: Sequence[int]
) -> Array | None:
    """Return a vector with its index before the axes of space, if there is one."""
    if name not in arrays:
        return stacked(arrays, parts) if set(parts) & set(arrays) else None
    whole = arrays[name]
    is_trailing = whole.shape[-4:] == (*grid, 3) != (3, *grid)
    return np.moveaxis(whole, -1, -4) if is_trailing else whole


def _tensor(contents: Contents, name: str, parts: Sequence[str]) -> Array:
    arrays = contents.arrays
    if set(parts) & set(arrays) and np.ndim(arrays.get(name, 0)) < 5:
        return _unpacked(stacked(arrays, parts))
    if name not in arrays:
        other = "gammadown3" if name == "g" else "Kdown3"
        raise InputError(
            f"the field {name} (or {other}) is missing. "
            f"The file has: {listed([*arrays, *contents.ignored])}."
        )
    whole: Array = arrays[name]
    is_leading = whole.shape[-5:-3] == (3, 3)
    if whole.ndim in (5, 6) and whole.shape[-2:] == (3, 3):
        trailing = np.moveaxis(whole, (-2, -1), (-5, -4))
        # On a grid with three points on two axes, only symmetry tells which are the indices.
        if not is_leading or _is_symmetric(trailing) > _is_symmetric(whole):
            return trailing
    if not is_leading and whole.ndim in (4, 5) and 6 in (whole.shape[-4], whole.shape[-1]):
        is_first = whole.shape[-4] == 6
        place = "first" if is_first else "last"
        contents.assumed.append(f"The components come {place}, as xx, xy, xz, yy, yz, zz.")
        return _unpacked(whole if is_first else np.moveaxis(whole, -1, -4))
    return whole


def _is_symmetric(tensor: Array) -> bool:
    return np.allclose(tensor, tensor.swapaxes(-5, -4), rtol=1e-6, atol=0)


def _unpacked(packed: Array) -> Array:
    return packed.take(np.array(SLOTS), axis=-4)


def reordered(array: Any, axes: str) -> Any:
    """Bring the last three axes from the order `axes` into the order x, y, z."""
    if np.ndim(array) < 3:
        return array
    return np.moveaxis(array, [axes.index(axis) - 3 for axis in "xyz"], (-3, -2, -1))
