"""The standard form of a set, and Newton's method on it. Nothing here knows a set."""

from ._cones import PositiveSemidefinite, Projected, SecondOrder, apart_from, onto_cone, without_negative_part
from ._derivatives import implicit_on_cones, lifted
from ._form import (
    Block,
    Form,
    Functions,
    Piece,
    intersection_of,
    lowered_form,
    on_all_entries,
    preimage_of,
    product_of,
    row_by_row,
    whole_space,
)
from ._moving import moving
from ._newton import start, step
from ._point import Point
from ._program import Field, Program
from ._projector import ConicProjector, run_at
from ._rows import Rows
from ._run import Run

__all__ = [
    "Block",
    "ConicProjector",
    "Field",
    "Form",
    "Functions",
    "Piece",
    "Point",
    "PositiveSemidefinite",
    "Program",
    "Projected",
    "Rows",
    "Run",
    "SecondOrder",
    "apart_from",
    "implicit_on_cones",
    "intersection_of",
    "lifted",
    "lowered_form",
    "moving",
    "on_all_entries",
    "onto_cone",
    "preimage_of",
    "product_of",
    "row_by_row",
    "run_at",
    "start",
    "step",
    "whole_space",
    "without_negative_part",
]
