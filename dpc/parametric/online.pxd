cimport cython
from libc.math cimport fabs, isfinite

from dpc.common.buffers cimport add_columns, flat

cdef double FEASIBLE, OPTIMAL, SHRUNK, TIE_BREAK, MAGNIFY
cdef object _empty, _zeros

@cython.final
cdef class LeastDistance:
    cdef object inverse_factor, zero, normals

    @cython.locals(
        rows=Py_ssize_t, i=Py_ssize_t, entries=cython.p_double, largest=double, scale=double
    )
    cpdef solve_in_place(self, sides)

@cython.final
cdef class CheckedSolver:
    cdef object result, columns
    cdef tuple equalities
    cdef LeastDistance problem
    cdef Py_ssize_t parameters, variables, constraints, gradients, rows, reduced
    cdef Py_ssize_t[::1] source
    cdef double[::1] divisor, jitter, floor
    cdef double[:, ::1] sides, magnitude, forces, terms
    cdef double v_scale

    @cython.locals(
        i=Py_ssize_t, given=cython.p_double, scaled=cython.p_double, parameter=cython.p_double,
        scratch=cython.p_double
    )
    cpdef tuple solve(self, theta)
    @cython.locals(i=Py_ssize_t, j=Py_ssize_t, value=double)
    cdef void _store_sides(self, double* theta, double* excess, double* size) except *
    @cython.locals(last=Py_ssize_t, i=Py_ssize_t, total=cython.p_double, columns=cython.p_double)
    cdef _point(self, v, double* theta)
    @cython.locals(count=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, columns=cython.p_double)
    cdef bint _is_optimal(
        self, double* z, double* theta, double* multipliers, list active, double* residual
    ) except -1
    @cython.locals(j=Py_ssize_t, size=double, value=double)
    cdef bint _is_small(
        self, double residual, double share, Py_ssize_t i, double* z, double* theta
    ) noexcept
