cimport cython
from libc.math cimport isfinite

from dpc.common.buffers cimport add_columns, flat

cdef object _empty

@cython.final
cdef class SolutionMaps:
    cdef object columns, legend
    cdef double[:, ::1] limits
    cdef Py_ssize_t rows, parameters, variables, steps, m, p, costs, excesses, penalties, decision

    @cython.locals(
        i=Py_ssize_t, first=Py_ssize_t, total=cython.p_double, columns=cython.p_double, cost=double,
        violation=double, penalty=double, target=cython.p_double
    )
    cpdef solution(self, z, theta, multipliers, active_set)
    @cython.locals(j=Py_ssize_t, k=Py_ssize_t, value=double)
    cdef void _store_signals(
        self, double* total, double* u, double* inputs, double* outputs
    ) noexcept
