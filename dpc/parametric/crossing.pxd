cimport cython
from libc.math cimport fabs

from dpc.geometry.cone cimport Cone
from dpc.geometry.tableau cimport NONE
from dpc.parametric.conditions cimport DEPENDENT, Conditions

ctypedef const unsigned char[:, ::1] Sets

cdef double NEARLY_DEPENDENT
cdef Py_ssize_t LONGEST_PASSAGE

@cython.final
cdef class Crossing:
    cdef Conditions passing
    cdef Cone cone
    cdef unsigned char[:, ::1] sets
    cdef double[::1] normal, fall
    cdef Py_ssize_t[::1] arrived, tight
    cdef Py_ssize_t bytes, proposed
    cdef bint boundary

    @cython.locals(distance=double)
    cdef void cross_plain(
        self, Conditions region, Sets sets, Py_ssize_t index, Py_ssize_t row
    ) noexcept nogil
    @cython.locals(c=Py_ssize_t, current=Py_ssize_t, k=Py_ssize_t)
    cdef void cross_degenerate(
        self, Conditions region, Sets sets, Py_ssize_t index, Py_ssize_t row, double tolerance
    ) noexcept nogil
    @cython.locals(row=Py_ssize_t, first=Py_ssize_t, leaving=Py_ssize_t)
    cdef bint _pass(self, Py_ssize_t index, double tolerance) noexcept nogil
    @cython.locals(row=Py_ssize_t, c=Py_ssize_t, length=double, fall=double, apart=double)
    cdef void _compare_with_facet(self, double tolerance) noexcept nogil
    @cython.locals(row=Py_ssize_t, c=Py_ssize_t, on_plane=double)
    cdef bint _touches_facet(self) noexcept nogil
    cdef double _distance_to_zero(self, Py_ssize_t row) noexcept nogil
    @cython.locals(first=Py_ssize_t, row=Py_ssize_t)
    cdef Py_ssize_t _first_to_fail(self) noexcept nogil
    @cython.locals(
        first=Py_ssize_t, i=Py_ssize_t, row=Py_ssize_t, distance=double, least=double, share=double,
        multiplier=double
    )
    cdef Py_ssize_t _first_to_leave(self, Py_ssize_t entering) noexcept nogil
    @cython.locals(i=Py_ssize_t)
    cdef void _propose_exchanges(
        self, Conditions region, Sets sets, Py_ssize_t index, Py_ssize_t row
    ) noexcept nogil
    @cython.locals(k=Py_ssize_t)
    cdef void _propose(
        self, Sets sets, Py_ssize_t index, Py_ssize_t row, Py_ssize_t other
    ) noexcept nogil
    @cython.locals(end=Py_ssize_t, new=Py_ssize_t, old=Py_ssize_t)
    cdef void _forget_repeats(self, Py_ssize_t first) noexcept nogil
    @cython.locals(k=Py_ssize_t)
    cdef bint _same(self, Py_ssize_t one, Py_ssize_t other) noexcept nogil
