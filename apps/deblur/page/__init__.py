"""--report: index.html, on which each picture can be compared before and after. It needs no server and no network."""

from ._entries import forget_entry, write_entry
from ._index import check_replaceable, write_page

__all__ = ["check_replaceable", "forget_entry", "write_entry", "write_page"]
