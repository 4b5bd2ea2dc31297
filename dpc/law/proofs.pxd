cimport cython
from libc.math cimport fabs

from dpc.geometry.cone cimport Cone

cdef double CANCELLED
cdef signed char UNTRIED, NEVER, SOMEWHERE

@cython.final
cdef class Prover:
    cdef const double[:, ::1] rows, pieces, centres
    cdef const Py_ssize_t[::1] starts, piece_of
    cdef const double[::1] allowance
    cdef signed char[:, ::1] rises, dips
    cdef Cone cone
    cdef Py_ssize_t width

    @cython.locals(k=Py_ssize_t, region=Py_ssize_t, j=Py_ssize_t)
    cpdef list overshoots(
        self, const Py_ssize_t[::1] term, const Py_ssize_t[::1] regions, Py_ssize_t most
    )
    @cython.locals(k=Py_ssize_t, j=Py_ssize_t, piece=Py_ssize_t)
    cpdef list shortfalls(self, const Py_ssize_t[::1] term, Py_ssize_t region, tuple cuts)
    @cython.locals(
        k=Py_ssize_t, c=Py_ssize_t, lowest=Py_ssize_t, least=double, value=double, piece=Py_ssize_t
    )
    cdef bint _has_lower_piece(self, const Py_ssize_t[::1] term, Py_ssize_t region) except -1
    @cython.locals(
        best=Py_ssize_t, fewest=Py_ssize_t, place=Py_ssize_t, count=Py_ssize_t, k=Py_ssize_t,
        term=Py_ssize_t[::1]
    )
    cpdef Py_ssize_t surest(self, list terms, Py_ssize_t region, tuple cuts) except -1
    cpdef bint dips_in(self, Py_ssize_t region, Py_ssize_t piece)
    cdef bint _passes(self, Py_ssize_t region, Py_ssize_t piece, double sign) except -1
    @cython.locals(i=Py_ssize_t, c=Py_ssize_t)
    cdef void _load(self, Py_ssize_t region, Py_ssize_t more) except *
    @cython.locals(c=Py_ssize_t, of_law=Py_ssize_t, gap=double, size=double)
    cdef void _push(self, Py_ssize_t region, Py_ssize_t piece, double sign, double margin) noexcept
    @cython.locals(c=Py_ssize_t)
    cdef list _point(self)
