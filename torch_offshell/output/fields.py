"""Writing an ensemble's fields: `final.h5`, and snapshots with their XDMF."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from torch_offshell.evolution.batch import Batch
from torch_offshell.numerics.grid import Box, Grid
from torch_offshell.output.files import FORMAT, replacing, write_text
from torch_offshell.relativity.gauges import complete
from torch_offshell.relativity.geometry import Curvature
from torch_offshell.relativity.slices import state_fields
from torch_offshell.relativity.tensors import PAIRS

_SCALARS = (
    *(f"{tensor}_{'xyz'[a]}{'xyz'[b]}" for tensor in "gK" for a, b in PAIRS),
    "alpha",
    *(f"beta_{axis}" for axis in "xyz"),
    "H",
    *(f"M_{axis}" for axis in "xyz"),
)


def write_fields(path: Path, batches: Sequence[Batch], box: Box) -> None:
    """Write each member's latest slice as one slice file, a chunk at a time."""
    count = sum(len(batch.members) for batch in batches)
    # Through a Python file, so that a full disk is an OSError and not HDF5's own failure.
    with replacing(path) as partial, partial.open("w+b") as file, h5py.File(file, "w") as output:
        output.attrs.update(box=box, format=FORMAT)
        for batch in batches:
            arrays = {name: field.numpy() for name, field in state_fields(batch.state).items()}
            for name, array in (arrays | {"t": batch.t}).items():
                dataset = output.require_dataset(name, (count, *array.shape[1:]), np.float64)
                for member, values in zip(batch.members, array, strict=True):
                    dataset[member] = values


def write_snapshot(folder: Path, time: float, batches: Sequence[Batch], box: Box) -> None:
    """Write the slices at `time` as a slice file, with an XDMF file for viewers beside it."""
    folder.mkdir(exist_ok=True)
    path = folder / f"t_{time!r}.h5"
    write_fields(path, batches, box)
    grid = Grid(batches[0].state.shape[-3:], box)
    shown = []
    with h5py.File(path, "r+", locking=False) as output:
        for batch in batches:
            for place in batch.running:
                state = complete(batch.state[:, place : place + 1])
                scalars = [*state[:, 0], *Curvature(grid, state[:12]).constraints[:, 0]]
                group = output.create_group(f"view/{batch.members[place]}")
                for name, scalar in zip(_SCALARS, scalars, strict=True):
                    group[name] = scalar.numpy().T  # XDMF wants x to vary fastest.
                shown.append(int(batch.members[place]))
    write_text(path.with_suffix(".xdmf"), _xdmf(path.name, time, sorted(shown), grid))


def _xdmf(file_name: str, time: float, members: Iterable[int], grid: Grid) -> str:
    def item(parent: ElementTree.Element, size: str, kind: str, text: str) -> None:
        attributes = {"Dimensions": size, "NumberType": "Float", "Precision": "8", "Format": kind}
        ElementTree.SubElement(parent, "DataItem", attributes).text = text

    size = " ".join(map(str, grid.shape[::-1]))
    spacing = " ".join(map(repr, np.divide(grid.box, grid.shape)[::-1].tolist()))
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    for member in members:
        mesh = ElementTree.SubElement(domain, "Grid", Name=f"member_{member}", GridType="Uniform")
        ElementTree.SubElement(mesh, "Time", Value=repr(time))
        ElementTree.SubElement(mesh, "Topology", TopologyType="3DCoRectMesh", Dimensions=size)
        geometry = ElementTree.SubElement(mesh, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        item(geometry, "3", "XML", "0 0 0")
        item(geometry, "3", "XML", spacing)
        for name in _SCALARS:
            attribute = ElementTree.SubElement(
                mesh, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            item(attribute, size, "HDF", f"{file_name}:/view/{member}/{name}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
