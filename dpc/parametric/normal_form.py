"""A parametric QP as a least-distance problem, shared by the online solve and the search.

With H = L Lᵀ and v = Lᵀ z + L⁻¹ (F θ + c), the QP becomes

    minimise ½ |v|²  subject to  M v ≤ B (θ, 1),      z = Z v + z₀ (θ, 1),

where M = G L⁻ᵀ and B = [E d] + G H⁻¹ [F c]. Each row is then divided by the length of its
part in M, repeated rows are dropped, and a pair of opposite rows is eliminated as an
equality.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpc.common.arrays import Array, Indices, ones_where_zero, without_rounding

#: A row that z moves this little, beside the rest of the row, limits the parameter alone.
NO_EFFECT = 1e-12
#: Unit rows this close together, or to each other's opposite, are the same plane.
SAME_PLANE = 1e-13
#: Equalities this close to dependent are dependent.
DEPENDENT_EQUALITY = 1e-10
#: An entry this small, beside the length of its vector in v, is rounding.
DUST = 1e-15
#: A typical parameter moves no row by more than this many times its usual size. Otherwise one that
#: most rows hold only as rounding would seem huge, and with it the tolerances of the other rows.
MOST_ROW_MOVE = 1e6


@dataclass(frozen=True, eq=False)
class NormalForm:
    """The least-distance problem. Rows of `M` are of unit length, or zero."""

    M: Array
    B: Array
    magnitude: Array  # the size of the terms summed in each entry of B
    Z: Array
    z0: Array
    source: Indices  # the row of G behind each row
    divisor: Array  # what that row of G was divided by
    equalities: Indices  # rows of G that hold with equality throughout
    parameter_scale: Array  # the size at which each parameter begins to matter
    v_scale: float  # the size at which v does
    z_scale: Array  # the size of each entry of z at that v
    row_scale: Array  # for each row of G, the size of its terms at those two scales

    @property
    def movable(self) -> Indices:
        """Whether v has a part in each row."""
        return np.count_nonzero(self.M, axis=1) > 0

    def select(self, rows: Indices) -> "NormalForm":
        """Return the problem with only `rows`."""
        return replace(
            self,
            M=self.M[rows],
            B=self.B[rows],
            magnitude=self.magnitude[rows],
            source=self.source[rows],
            divisor=self.divisor[rows],
        )

    def narrowed(self) -> "NormalForm":
        """Return the problem without the directions of v that no row sees, where v stays zero."""
        _, values, directions = np.linalg.svd(self.M, full_matrices=False)
        seen = directions[values > 10 * DUST].T
        if seen.shape[1] in (0, len(seen)):
            return self
        return replace(self, M=self.M @ seen, Z=self.Z @ seen)

    def unit_rows(self) -> Array:
        """Return the rows over (v, θ, 1), each variable in its own scale, of unit length."""
        rows = np.hstack([-self.v_scale * self.M, self.B * np.append(self.parameter_scale, 1.0)])
        return rows / ones_where_zero(np.linalg.norm(rows, axis=1))[:, None]


def normal_form(Z: Array, shift: Array, G: Array, Ed: Array) -> tuple[NormalForm, Indices]:
    """Return the normal form for Z = L⁻ᵀ and shift = L⁻¹ [F c], and the eliminated row pairs."""
    shift = _without_dust(shift.T).T
    M = _without_dust(G @ Z)
    magnitude = np.abs(Ed) + np.abs(M) @ np.abs(shift)
    B = without_rounding(Ed + M @ shift, magnitude)
    length = np.linalg.norm(M, axis=1)
    scale = typical_parameter(magnitude, length)
    reach = np.linalg.norm(magnitude * np.append(scale, 1.0), axis=1)
    v_scale = _lower_quartile(reach, length)
    rows = np.arange(len(G))
    none = np.zeros(0, dtype=np.intp)
    row_scale = np.abs(Ed) @ np.append(scale, 1.0) + v_scale * length
    scales = (scale, v_scale, v_scale * np.linalg.norm(Z, axis=1), row_scale)
    form = NormalForm(M, B, magnitude, Z, -Z @ shift, rows, np.ones(len(G)), none, *scales)
    form = _tidy(form, length * v_scale <= NO_EFFECT * reach)
    pairs = np.zeros((0, 2), dtype=np.intp)
    opposite = _opposite_rows(form)
    while len(opposite):
        pairs = np.vstack([pairs, form.source[opposite]])
        form = eliminate(form, opposite.ravel())
        opposite = _opposite_rows(form)
    return form, pairs


def eliminate(form: NormalForm, rows: Indices) -> NormalForm:
    """Hold `rows` at equality: v is their least-norm solution plus a new, orthogonal v."""
    left, values, right = np.linalg.svd(form.M[rows])
    rank = int(np.sum(values > DEPENDENT_EQUALITY))
    inverse = right[:rank].T @ (left[:, :rank] / values[:rank]).T
    fixed = inverse @ form.B[rows]
    # With nothing left to choose, one variable without effect keeps the shapes regular.
    free = right[rank:].T if rank < len(right) else np.zeros((len(right), 1))
    shares = without_rounding(form.M @ inverse, np.abs(inverse).max(initial=0.0))
    magnitude = form.magnitude + np.abs(shares) @ form.magnitude[rows]
    B = without_rounding(form.B - shares @ form.B[rows], magnitude)
    M = form.M @ free
    stuck = np.linalg.norm(M, axis=1) <= DEPENDENT_EQUALITY
    scale = np.append(form.parameter_scale, 1.0)
    met = np.abs(B) @ scale <= DEPENDENT_EQUALITY * (magnitude @ scale + form.v_scale)
    B[stuck & met & form.movable] = 0.0
    reduced = replace(
        form,
        M=M,
        B=B,
        magnitude=magnitude,
        Z=form.Z @ free,
        z0=form.z0 + form.Z @ fixed,
        equalities=np.union1d(form.equalities, form.source[rows]),
    )
    return _tidy(reduced, stuck)


def typical_parameter(magnitude: Array, length: Array) -> Array:
    """Return the size at which each parameter rivals the constants of the nearer rows.

    It is the same however the rows are scaled. Where a parameter meets no constant, the
    other terms of its rows stand in: v's, with the `length` of M's rows, and the parameters'.
    """
    scale = np.ones(magnitude.shape[1] - 1)
    constant = magnitude[:, -1]
    others = length * _lower_quartile(constant, length)
    meets_constant = constant @ magnitude[:, :-1] > 0
    usual = constant + others
    for j in np.argsort(~meets_constant, kind="stable"):
        scale[j] = _lower_quartile(constant if meets_constant[j] else others, magnitude[:, j])
        moved = (usual > 0) & (magnitude[:, j] > 0)
        scale[j] = np.min(MOST_ROW_MOVE * usual[moved] / magnitude[moved, j], initial=scale[j])
        others = others + scale[j] * magnitude[:, j]
    return scale


def _lower_quartile(above: Array, below: Array) -> float:
    """Return the lower quartile of `above` / `below` where both are positive; else 1."""
    both = (above > 0) & (below > 0)
    ratios = np.sort(above[both] / below[both])
    return float(ratios[len(ratios) // 4]) if len(ratios) else 1.0


def _without_dust(rows: Array) -> Array:
    """Zero the entries below the rounding of their row, which would pass for a scale."""
    return np.where(np.abs(rows) > DUST * np.linalg.norm(rows, axis=1, keepdims=True), rows, 0.0)


def _tidy(form: NormalForm, stuck: Indices) -> NormalForm:
    """Zero M in the `stuck` rows, normalise, and drop rows that repeat or always hold."""
    M = np.where(stuck[:, None], 0.0, form.M)
    reach = np.linalg.norm(form.magnitude * np.append(form.parameter_scale, 1.0), axis=1)
    divisor = ones_where_zero(np.where(stuck, reach / form.v_scale, np.linalg.norm(M, axis=1)))
    form = replace(
        form,
        M=M / divisor[:, None],
        B=form.B / divisor[:, None],
        magnitude=form.magnitude / divisor[:, None],
        divisor=form.divisor * divisor,
    )
    keep = ~stuck | form.B[:, :-1].any(axis=1) | (form.B[:, -1] < 0)
    # A held input repeats its rows exactly, which would make a great many pairs.
    rows = form.unit_rows()
    distinct = np.sort(np.unique(rows, axis=0, return_index=True)[1])
    keep[distinct[matches(rows[distinct], 1.0)[:, 1]]] = False
    return form.select(distinct[keep[distinct]])


def _opposite_rows(form: NormalForm) -> Indices:
    """Return the pairs of opposite rows of `form` that v has a part in, which are equalities."""
    pairs = matches(form.unit_rows(), -1.0)
    return pairs[form.movable[pairs[:, 0]]]


def matches(rows: Array, sign: float) -> Indices:
    """Return the pairs i < j with rows[i] = sign * rows[j]."""
    key = rows @ np.cos(np.arange(rows.shape[1]))
    near = np.abs(key[:, None] - sign * key) <= SAME_PLANE * rows.shape[1]
    pairs = np.argwhere(np.triu(near, 1))
    apart = np.abs(rows[pairs[:, 0]] - sign * rows[pairs[:, 1]]).max(axis=1, initial=0.0)
    return pairs[apart <= SAME_PLANE]
