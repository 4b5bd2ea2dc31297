cimport cython
from libc.math cimport fabs, isfinite

from dpc.buffers cimport add_columns, flat

cdef double FEASIBLE, SHRUNK, TIE_BREAK, MAGNIFY
cdef object _empty, _zeros

@cython.final
cdef class LeastDistance:
    cdef object inverse_factor, zero, normals

    @cython.locals(
        rows=Py_ssize_t, i=Py_ssize_t, given=cython.p_double, entries=cython.p_double,
        largest=double, scale=double
    )
    cpdef solve(self, excess)

@cython.final
cdef class OnlineSolver:
    cdef object form, G, Ed, result, residual_columns
    cdef LeastDistance problem
    cdef Py_ssize_t parameters, variables, constraints, rows, movable, reduced
    cdef Py_ssize_t[::1] source
    cdef double[::1] divisor, jitter, floor
    cdef double[:, ::1] sides, magnitude, residual
    cdef double v_scale

    @cython.locals(i=Py_ssize_t, given=cython.p_double, found=cython.p_double)
    cpdef tuple solve(self, theta)
    @cython.locals(i=Py_ssize_t, j=Py_ssize_t, value=double)
    cdef void _store_sides(self, double* theta, double* excess, double* size) except *
    @cython.locals(row=Py_ssize_t, j=Py_ssize_t, size=double)
    cdef double _allowance(self, Py_ssize_t i, double* theta) noexcept
    @cython.locals(i=Py_ssize_t)
    cdef _allowances(self, theta)
    @cython.locals(last=Py_ssize_t, i=Py_ssize_t, total=cython.p_double, columns=cython.p_double)
    cdef _point(self, v, theta)
    @cython.locals(
        i=Py_ssize_t, j=Py_ssize_t, excess=cython.p_double, columns=cython.p_double, size=double,
        value=double
    )
    cdef bint _is_feasible(self, double* z, double* theta) except -1
