"""The XDMF file that describes a snapshot to ParaView and VisIt."""

from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

from torch import Tensor


def xdmf(
    file: str, time: float, members: Mapping[int, Sequence[Tensor]], names: Sequence[str]
) -> str:
    """Describe the scalars `view/MEMBER/NAME` of an HDF5 file, given each member's coordinates.

    Each axis's coordinates are listed, because the two viewers read a spacing in opposite orders.
    """

    def item(parent: ElementTree.Element, size: str, kind: str, text: str) -> None:
        attributes = {"Dimensions": size, "NumberType": "Float", "Precision": "8", "Format": kind}
        ElementTree.SubElement(parent, "DataItem", attributes).text = text

    root = ElementTree.Element("Xdmf", Version="2.0")
    meshes = ElementTree.SubElement(root, "Domain")
    for member in sorted(members):
        axes = [coordinate.flatten().tolist() for coordinate in members[member]]
        size = " ".join(str(len(points)) for points in axes[::-1])
        mesh = ElementTree.SubElement(meshes, "Grid", Name=f"member_{member}", GridType="Uniform")
        ElementTree.SubElement(mesh, "Time", Value=repr(time))
        ElementTree.SubElement(mesh, "Topology", TopologyType="3DRectMesh", Dimensions=size)
        geometry = ElementTree.SubElement(mesh, "Geometry", GeometryType="VXVYVZ")
        for points in axes:
            item(geometry, str(len(points)), "XML", " ".join(map(repr, points)))
        for name in names:
            attribute = ElementTree.SubElement(
                mesh, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
            )
            item(attribute, size, "HDF", f"{file}:/view/{member}/{name}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
