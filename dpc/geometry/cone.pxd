cimport cython
from libc.math cimport fabs, sqrt

from dpc.geometry.tableau cimport FREE, NONE, Tableau

cdef double THIN, FINEST, STEEPEST, FARTHEST, NEARBY, LINEAL, STALE
cdef Py_ssize_t UNDECIDED, FACET, REDUNDANT

@cython.final
cdef class Cone:
    cdef double[:, ::1] row
    cdef double[::1] tolerance, centre, mean
    cdef Py_ssize_t[::1] verdict, basis
    cdef Tableau table
    cdef Py_ssize_t width, count, capacity

    cdef void clear(self, Py_ssize_t rows) except *
    @cython.locals(
        i=Py_ssize_t, last=Py_ssize_t, j=Py_ssize_t, slope=double, size=double, inverse=double,
        fineness=double
    )
    cdef void push(self) noexcept nogil
    @cython.locals(
        objective=Py_ssize_t, i=Py_ssize_t, turn=Py_ssize_t, j=Py_ssize_t, column=Py_ssize_t,
        line=Py_ssize_t
    )
    cdef bint _find_centre(self) noexcept nogil
    cdef bint has_interior(self) noexcept nogil
    @cython.locals(j=Py_ssize_t, square=double)
    cdef double _remoteness(self) noexcept nogil
    @cython.locals(
        without_walls=Py_ssize_t, last=Py_ssize_t, j=Py_ssize_t, is_near=bint, remoteness=double,
        mean=double
    )
    cdef bint _has_centre_within(self, double reach) noexcept nogil
    @cython.locals(i=Py_ssize_t, column=Py_ssize_t)
    cdef void find_facets(self) noexcept nogil
    @cython.locals(j=Py_ssize_t, slack=double)
    cdef double slack_at_centre(self, Py_ssize_t i) noexcept nogil
    cdef Py_ssize_t _most_turns(self) noexcept nogil
    @cython.locals(j=Py_ssize_t, i=Py_ssize_t, square=double)
    cdef double _store_mean(self) noexcept nogil
    @cython.locals(j=Py_ssize_t, square=double)
    cdef bint _start_at_cut(self) noexcept nogil
    @cython.locals(width=Py_ssize_t, line=Py_ssize_t, i=Py_ssize_t, column=Py_ssize_t)
    cdef void _load(self, bint with_margin) noexcept nogil
    @cython.locals(
        lead=Py_ssize_t, j=Py_ssize_t, column=Py_ssize_t, line=Py_ssize_t, i=Py_ssize_t,
        share=double
    )
    cdef void _load_directions(self) noexcept nogil
    @cython.locals(
        column=Py_ssize_t, worst=Py_ssize_t, line=Py_ssize_t, least=double, margin=double
    )
    cdef void _enter_margin(self) noexcept nogil
    @cython.locals(column=Py_ssize_t, line=Py_ssize_t, sign=double)
    cdef void _enter_free_variables(self, Py_ssize_t objective) noexcept nogil
    cdef void _advance(self, Py_ssize_t line, Py_ssize_t column) noexcept nogil
    @cython.locals(
        size=Py_ssize_t, k=Py_ssize_t, column=Py_ssize_t, line=Py_ssize_t, best=Py_ssize_t,
        largest=double, entry=double
    )
    cdef void _rebuild(self) noexcept nogil
    @cython.locals(line=Py_ssize_t)
    cdef Py_ssize_t _line_of(self, Py_ssize_t i) noexcept nogil
    @cython.locals(column=Py_ssize_t)
    cdef Py_ssize_t _column_of(self, Py_ssize_t i) noexcept nogil
    @cython.locals(i=Py_ssize_t, line=Py_ssize_t)
    cdef Py_ssize_t _try_as_facet(self, Py_ssize_t column) noexcept nogil
    @cython.locals(line=Py_ssize_t, i=Py_ssize_t)
    cdef void _drop_redundant(self) noexcept nogil
    @cython.locals(
        column=Py_ssize_t, best=Py_ssize_t, line=Py_ssize_t, i=Py_ssize_t, least=double, left=double
    )
    cdef Py_ssize_t _nearest_undecided(self) noexcept nogil
    @cython.locals(
        turn=Py_ssize_t, lowered=Py_ssize_t, entering=Py_ssize_t, column=Py_ssize_t,
        line=Py_ssize_t
    )
    cdef void _decide(self, Py_ssize_t i) noexcept nogil
    @cython.locals(i=Py_ssize_t, j=Py_ssize_t)
    cdef bint assign(self, const double[:, ::1] rows, Py_ssize_t flipped) except -1
