"""A set that is known by its standard form alone."""

import torch
from torch import Tensor

from ..._conic import ConicProjector, Form
from ..._lcp import Facets
from .._prepared import PreparedSet
from ._polyhedral import prepared_polyhedron


def prepared_form(form: Form, like: Tensor, batched: bool) -> PreparedSet:
    facets = form.facets
    is_crossed = facets.lower > facets.upper
    form = form._replace(facets=facets._replace(lower=torch.where(is_crossed, facets.upper, facets.lower)))
    polyhedron = _prepared_facets(form.facets, like, batched)._replace(known_empty=is_crossed.any(1))
    if not form.parts:
        return polyhedron
    projector = ConicProjector(form)
    shape = facets.lower.shape
    return PreparedSet(
        lambda x: projector.project(x.reshape(shape)).reshape(x.shape),
        form=lambda: form,
        relaxed=polyhedron.project,
        empty=lambda: projector.empty(like.reshape(shape)),
        known_empty=polyhedron.known_empty,
        is_costly=True,
        irregular_kind=form.irregular_kind,
    )


def _prepared_facets(facets: Facets, like: Tensor, batched: bool) -> PreparedSet:
    if facets.equal.shape[0]:
        return prepared_polyhedron(facets, like, batched)
    lower, upper = (bound.reshape(like.shape).to(like.dtype) for bound in (facets.lower, facets.upper))
    return PreparedSet(lambda x: x.clamp(lower, upper), facets=lambda: facets, coupled=False)
