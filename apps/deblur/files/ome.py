"""OME-XML: a voxel's sides, and the description that a result can keep."""

from xml.dom import minidom


def pixel_fields(xml: str) -> dict[str, str]:
    """The attributes of the first picture."""
    pixels = minidom.parseString(xml).getElementsByTagNameNS("*", "Pixels")
    return dict(pixels[0].attributes.items()) if pixels else {}


def for_result(xml: str) -> str | None:
    """Without the input's UUID and name, by which a reader would take the planes from it. None for a set of files."""
    document = minidom.parseString(xml)
    links = document.getElementsByTagNameNS("*", "UUID")
    files = {"".join(text.toxml() for text in link.childNodes) for link in links}
    if len(files) > 1 or document.getElementsByTagNameNS("*", "BinaryOnly"):
        return None
    for link in links:
        assert link.parentNode
        link.parentNode.removeChild(link)
    for root in document.getElementsByTagNameNS("*", "OME"):
        _remove(root, "UUID")
    return _as_text(document)


def as_floats(xml: str) -> str:
    document = minidom.parseString(xml)
    for pixels in document.getElementsByTagNameNS("*", "Pixels"):
        pixels.setAttribute("PixelType" if pixels.hasAttribute("PixelType") else "Type", "float")
        _remove(pixels, "SignificantBits")
    return _as_text(document)


def _remove(element: minidom.Element, attribute: str) -> None:
    if element.hasAttribute(attribute):
        element.removeAttribute(attribute)


def _as_text(document: minidom.Document) -> str:
    return document.toxml("UTF-8").decode()
