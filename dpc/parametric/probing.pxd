cimport cython
from libc.math cimport fabs

from dpc.common.buffers cimport flat
from dpc.geometry.cone cimport Cone
from dpc.parametric.register cimport Register

ctypedef const double[:, ::1] Rows

@cython.final
cdef class Prober:
    cdef Py_ssize_t width, bytes
    cdef Py_ssize_t[::1] movable
    cdef Rows excess, limits
    cdef double[::1] on_facet, x
    cdef object problem
    cdef Cone cone
    cdef readonly list unsettled

    @cython.locals(c=Py_ssize_t, size=double, step=double, number=Py_ssize_t)
    cpdef list beyond(
        self, Rows rows, const double[::1] centre, Py_ssize_t facet, Register register, kept
    )
    @cython.locals(last=Py_ssize_t, c=Py_ssize_t, here=double, there=double)
    cdef bint _find_point_on(self, Rows rows, const double[::1] centre, Py_ssize_t facet) except -1
    @cython.locals(c=Py_ssize_t)
    cdef void _go_past(self, Rows rows, Py_ssize_t facet, double distance) noexcept
    @cython.locals(c=Py_ssize_t, total=double)
    cdef inline double _at_x(self, Rows rows, Py_ssize_t row) noexcept
    @cython.locals(row=Py_ssize_t, place=Py_ssize_t, entries=cython.p_double, mask=bytearray)
    cdef object _active_set(self)
