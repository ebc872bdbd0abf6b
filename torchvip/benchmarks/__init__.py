"""Methods against each other: exact counts, cold times, and the tables and figures for a paper."""

from ._compare import Comparison, compare
from ._deblurring import deblurring
from ._outside import method_in_file as method_in_file
from ._outside import object_in_file as object_in_file
from ._records import Row as Row
from ._records import peak_resident_mib as peak_resident_mib
from ._records import print_hardware as print_hardware
from ._records import write_json as write_json
from ._stopping import Limits as Limits
from ._stopping import run_until as run_until
from ._stopping import updates_on as updates_on
from ._timing import timed as timed
from ._typeset import print_table as print_table

__all__ = ["Comparison", "compare", "deblurring"]
