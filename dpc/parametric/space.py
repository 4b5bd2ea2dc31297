"""The coordinates in which regions are searched for.

Regions depend on the parameter only through the right-hand sides of the normal form and the
rows of the domain. The coordinates t span exactly those directions, start from a point well
inside the feasible set, and are scaled so that the nearest constraints are about one unit
away in every direction. All tolerances of the search are in these units.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from dpc.common.arrays import Array, Indices, ones_where_zero, without_rounding
from dpc.errors import InfeasibleError
from dpc.geometry.cone import facets, interior_point
from dpc.parametric.normal_form import NormalForm, eliminate, typical_parameter

#: A direction of the parameter with this little effect, beside the largest, has none.
NO_DIRECTION = 1e-10
#: Problems with more entries than this keep their redundant rows: finding them would hold
#: up Ctrl-C and the time limit.
LARGEST_PRUNED = 20_000


@dataclass(frozen=True, eq=False)
class SearchSpace:
    """The problem: minimise ½ |v|² subject to M v ≤ B (t, 1). Its last row is the horizon."""

    M: Array
    sides: Array  # B, and the perturbation p as one more column
    source: Indices  # the row of G behind each row, or -1
    equalities: Indices  # rows of G that are active everywhere
    projection: Array  # t = projection @ (θ, 1)
    result_v: Array  # result = result_v @ v + result_x @ (t, 1) + direct @ θ
    result_x: Array
    direct: Array
    scales: Array  # a typical size of each result


def search_space(form: NormalForm, readout: Array, lift: Array, domain: Array) -> SearchSpace:
    """Prepare the search for the law of ``readout @ (z, φ, 1)`` over θ.

    The QP's own parameter is (φ, 1) = ``lift @ (θ, 1)``, and ``domain @ (θ, 1) ≥ 0``.
    """
    variables = len(form.Z)
    form = replace(
        form,
        Z=readout[:, :variables] @ form.Z,
        z_scale=np.abs(readout[:, :variables]) @ form.z_scale,
        z0=(readout[:, :variables] @ form.z0 + readout[:, variables:]) @ lift,
    )
    form = _over_domain(form, lift, domain)
    while True:
        basis = _directions(form)
        sides = np.column_stack([form.B[:, :-1] * form.parameter_scale @ basis, form.B[:, -1]])
        rows = np.hstack([-form.M, sides / form.v_scale])
        length = np.linalg.norm(rows, axis=1)
        form = form.select(length > 0)
        sides = sides[length > 0]
        rows = rows[length > 0]
        rows /= length[length > 0, None]
        start = interior_point(rows)
        if start is not None:
            centre = _centre(rows, start, form.M.shape[1])
            return _centred(form, basis, sides, centre)
        form = eliminate(form, _hidden_equalities(form, rows))


def _over_domain(form: NormalForm, lift: Array, domain: Array) -> NormalForm:
    """Return the problem in θ, with the domain as rows that v has no part in."""
    M = np.vstack([form.M, np.zeros((len(domain), form.M.shape[1]))])
    magnitude = np.vstack([form.magnitude @ np.abs(lift), np.abs(domain)])
    return replace(
        form,
        M=M,
        B=without_rounding(np.vstack([form.B @ lift, domain]), magnitude),
        magnitude=magnitude,
        source=np.append(form.source, np.full(len(domain), -1)),
        divisor=np.append(form.divisor, np.ones(len(domain))),
        parameter_scale=typical_parameter(magnitude, np.linalg.norm(M, axis=1)),
    )


def _directions(form: NormalForm) -> Array:
    """Return an orthonormal basis of the directions that matter, for θ in its own scale."""
    size = np.linalg.norm(form.magnitude[:, :-1] * form.parameter_scale, axis=1)
    slopes = form.B[:, :-1] * form.parameter_scale / ones_where_zero(size)[:, None]
    _, values, directions = np.linalg.svd(slopes, full_matrices=False)
    return directions[values > NO_DIRECTION].T * slopes.any(axis=0, keepdims=True).T


def _hidden_equalities(form: NormalForm, rows: Array) -> Indices:
    """Return the rows that no feasible point leaves slack, if z can meet them at equality."""
    count, width = rows.shape
    answer = linprog(
        np.append(np.zeros(width), -np.ones(count)),
        np.hstack([-rows, np.eye(count)]),
        np.zeros(count),
        bounds=[(None, None)] * (width - 1) + [(1, None)] + [(0, 1)] * count,
    )
    if answer.status == 2:
        raise InfeasibleError(
            "The feasible set is empty: the constraints cannot be met at any parameter in the "
            "domain. Widen the bounds or the domain."
        )
    tight = np.flatnonzero(answer.x[width:] < 0.5) if answer.success else np.zeros(0, np.intp)
    if not np.any(form.movable[tight]):
        raise InfeasibleError(
            "The feasible set has no interior: the constraints or the domain pin the parameter "
            "to a plane, so there are no regions. Widen them, or remove the fixed parameter."
        )
    return tight


def _centre(rows: Array, start: Array, variables: int) -> Array:
    """Return a point (v, t) clear of all rows and near the unconstrained optimum."""
    pull = np.where(np.arange(len(start)) < variables, 1.0, 0.01)
    point = _balance(rows, np.zeros_like(start) if np.all(rows[:, -1] > 0) else start, pull)
    remoteness = pull @ point**2
    # A feasible set far from that optimum would have the point pressed into its nearest corner.
    return _balance(rows, point, pull / remoteness) if remoteness > 10 else point


def _balance(rows: Array, point: Array, pull: Array) -> Array:
    """Roughly minimise ½ Σ pull x² − Σ log(slack), by Newton steps from the feasible `point`."""
    normals = rows[:, :-1]
    offsets = rows[:, -1]
    for _ in range(60):
        scaled = normals / (normals @ point + offsets)[:, None]
        system = np.vstack([scaled, np.diag(np.sqrt(pull))])
        target = np.append(np.ones(len(rows)), -np.sqrt(pull) * point)
        step = np.linalg.lstsq(system, target, rcond=None)[0]
        change = scaled @ step
        point = point + step / max(1.0, -change.min(initial=0.0) / 0.7)
        if np.abs(change).max(initial=0.0) < 0.1:
            break
    return point


def _centred(form: NormalForm, basis: Array, sides: Array, centre: Array) -> SearchSpace:
    """Move the origin to `centre`, and make the rows' distances from it about one."""
    v, origin = np.split(centre, [form.M.shape[1]])
    slopes = sides[:, :-1]
    offsets = sides @ np.append(origin, 1.0)
    slack = offsets - form.v_scale * form.M @ v
    movable = form.movable
    unit = float(np.sort(slack[movable])[movable.sum() // 4]) if movable.any() else form.v_scale
    distance = np.where(movable, np.maximum(slack, unit), slack)
    _, values, axes = np.linalg.svd(slopes / distance[:, None], full_matrices=False)
    stretch = values[:, None] * axes
    shrink = axes.T / values
    B = np.column_stack([slopes @ shrink, offsets])
    B /= np.where(movable, unit, np.linalg.norm(B, axis=1))[:, None]
    needed = _needed_rows(form.M, B, v * form.v_scale / unit)
    form = form.select(needed)
    B = B[needed]
    movable = movable[needed]
    perturbation = movable * (1.0 + np.random.default_rng(0).random(len(B)))
    horizon = np.eye(1, B.shape[1] + 1, B.shape[1] - 1)

    free = form.z0[:, :-1] * form.parameter_scale
    along = free @ basis
    rest = free - along @ basis.T
    rest[np.abs(rest).sum(axis=1) <= NO_DIRECTION * np.abs(free).sum(axis=1)] = 0.0
    return SearchSpace(
        M=np.vstack([form.M, np.zeros(form.M.shape[1])]),
        sides=np.vstack([np.column_stack([B, perturbation]), horizon]),
        source=np.append(form.source, -1),
        equalities=form.equalities,
        projection=stretch @ np.column_stack([basis.T / form.parameter_scale, -origin]),
        result_v=form.Z * unit,
        result_x=np.column_stack([along @ shrink, form.z0[:, -1] + along @ origin]),
        direct=rest / form.parameter_scale,
        scales=form.z_scale,
    )


def _needed_rows(M: Array, B: Array, v: Array) -> Indices:
    """Return the rows that the others do not imply, given a `v` that is feasible at t = 0."""
    rows = np.column_stack([-M, B[:, :-1], B[:, -1] - M @ v])
    needed = facets(rows) if rows.size <= LARGEST_PRUNED else None
    return np.arange(len(M)) if needed is None else np.flatnonzero(needed)
