cimport cython
from libc.math cimport fabs, isfinite

from dpc.common.buffers cimport Packer, flat, store

cdef Py_ssize_t OUTSIDE, NOT_FINITE, GREEDY_STEPS, LONGEST_WALK, BOUNDARY
cdef double ROUNDING, CLEARLY, NEAR
cdef object _empty

@cython.final
cdef class Locator:
    cdef const double[:, ::1] projection, rows, direct, limits
    cdef const double[:, :, ::1] gains
    cdef const double[::1] margins
    cdef const Py_ssize_t[::1] starts, neighbours, functions
    cdef Packer packer
    cdef Py_ssize_t results, parameters, dimension
    cdef bint has_direct, has_parts

    @cython.locals(theta=cython.p_double, first=Py_ssize_t, plain=bint)
    cpdef value(self, given)
    @cython.locals(k=Py_ssize_t)
    cdef void _evaluate_all(
        self, double* thetas, double* point, double* results, Py_ssize_t[::1] regions
    )
    @cython.locals(
        j=Py_ssize_t, i=Py_ssize_t, region=Py_ssize_t, function=Py_ssize_t, size=double,
        terms=double, check=double, total=double, term=double
    )
    cdef Py_ssize_t _evaluate(
        self, double* theta, Py_ssize_t first, double* point, double* result, Py_ssize_t at
    ) noexcept nogil
    @cython.locals(j=Py_ssize_t, slack=double)
    cdef double _slack(self, Py_ssize_t row, double* point) noexcept nogil
    @cython.locals(
        region=Py_ssize_t, previous=Py_ssize_t, step=Py_ssize_t, ahead=Py_ssize_t, row=Py_ssize_t,
        neighbour=Py_ssize_t, least=double, outermost=double, strongest=double, slack=double
    )
    cdef Py_ssize_t _walk(self, double* point, double size, double rounding) noexcept nogil
    @cython.locals(
        best=Py_ssize_t, region=Py_ssize_t, row=Py_ssize_t, least=double, allowed=double,
        outwards=double, missed=double, slack=double
    )
    cdef Py_ssize_t _scan(self, double* point, double size, double rounding) noexcept nogil
