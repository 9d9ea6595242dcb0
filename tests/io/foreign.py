"""Other codes' layouts, written from their descriptions and without the package's own writers."""

import itertools

import h5py
import numpy as np

PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
GLOBALS = "Parameters and Global Attributes"


def components(data, lapse="alp"):
    g, K, alpha, beta = (getattr(data, name)[0].numpy() for name in ("g", "K", "alpha", "beta"))
    tensors = {"g": g, "k": K}
    fields = {f"{t}{'xyz'[a]}{'xyz'[b]}": v[a, b] for t, v in tensors.items() for a, b in PAIRS}
    return fields | {lapse: alpha} | {f"beta{'xyz'[a]}": beta[a] for a in range(3)}


def bssn(data):
    g, K = (np.moveaxis(each[0].numpy(), (0, 1), (3, 4)) for each in (data.g, data.K))
    chi, trace = np.linalg.det(g) ** (-1 / 3), np.trace(np.linalg.solve(g, K), axis1=3, axis2=4)
    fields = {"chi": chi, "K": trace, "lapse": data.alpha[0].numpy()}
    for a, b in PAIRS:
        fields[f"h{a + 1}{b + 1}"] = chi * g[..., a, b]
        fields[f"A{a + 1}{b + 1}"] = chi * (K[..., a, b] - g[..., a, b] * trace / 3)
    return fields | {f"shift{a + 1}": data.beta[0, a].numpy() for a in range(3)}


def adm(data):
    return {f"ADMBASE::{name}": field for name, field in components(data).items()}


def write_carpet(
    path, fields, box, iteration=0, level=0, boundary=3, cuts=((), (), ()), ghosts=3,
    endpoint=False, parameters=None, by_process=False,
):  # fmt: skip
    """`cuts` are the interior indices at which each axis is split among processes."""
    shape = np.array(next(iter(fields.values())).shape)
    spacing, inner = np.array(box) / shape, shape + endpoint
    edges = [[0, *own, count] for own, count in zip(cuts, inner, strict=True)]
    parts = list(itertools.product(*map(itertools.pairwise, edges)))
    path.parent.mkdir(parents=True, exist_ok=True)
    for number, part in enumerate(parts):
        low, high = np.array(part).T
        start = np.where(low == 0, -boundary, np.maximum(low - ghosts, -boundary))
        stop = np.where(high == inner, high + boundary, np.minimum(high + ghosts, inner + boundary))
        first, last = (
            str(v.tolist()).replace(" ", "") for v in (low + boundary, high + boundary - 1)
        )
        own = path.with_suffix(f".file_{number}.h5") if by_process else path
        with h5py.File(own, "a") as file:
            file.require_group(GLOBALS).attrs["nioprocs"] = len(parts) if by_process else 1
            if parameters and "All Parameters" not in file[GLOBALS]:
                file[GLOBALS]["All Parameters"] = np.frombuffer(parameters.encode(), np.int8)
            for name, field in fields.items():
                values = field[
                    np.ix_(
                        *(np.arange(a, b) % n for a, b, n in zip(start, stop, shape, strict=True))
                    )
                ]
                key = f"{name} it={iteration} tl=0 rl={level} c={number}"
                file.create_dataset(key, data=values.T).attrs.update(
                    origin=start * spacing, delta=spacing, iorigin=start + boundary,
                    time=iteration / 100, cctk_nghostzones=[ghosts] * 3,
                    cctk_bbox=np.stack([low == 0, high == inner], 1).ravel().astype(int),
                    active=np.bytes_(f"bboxset(set<bbox>:{{([0,0,0]:[0,0,0]:[1,1,1]/{first}:{last}/[1,1,1]/1)}})"),
                )  # fmt: skip


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array)
            while array.ndim > 2 and array.shape[-1] == 1:
                array = array[..., 0]
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_openpmd(path, data, iteration=0, ghosts=2, parameters=True):
    """As CarpetX does: both endpoints, and room for ghost zones that are never written."""
    import openpmd_api as openpmd

    series = openpmd.Series(str(path), openpmd.Access.create)
    step, lines = series.iterations[iteration], []
    for axis, count, period in zip("xyz", data.n, data.box, strict=True):
        values = {f"ncells_{axis}": count, f"{axis}min": 0, f"{axis}max": period}
        lines += [f"CarpetX::{name} = {value!r}" for name, value in values.items()]
    if parameters:
        step.set_attribute("AllParameters", "\n".join(lines))
    for name, field in components(data).items():
        group = {"g": "metric", "k": "curv", "a": "lapse", "b": "shift"}[name[0]]
        mesh = step.meshes[f"admbasex_{group}_lev00"]
        mesh.axis_labels, mesh.grid_spacing = list("zyx"), list(np.divide(data.box, data.n))[::-1]
        values = np.ascontiguousarray(np.pad(field, (0, 1), mode="wrap").T)
        record = mesh[f"admbasex_{name}"]
        record.position = [0.0] * 3
        record.reset_dataset(
            openpmd.Dataset(values.dtype, np.add(values.shape, 2 * ghosts).tolist())
        )
        record.store_chunk(values, [ghosts] * 3, list(values.shape))
    series.flush()
    series.close()
