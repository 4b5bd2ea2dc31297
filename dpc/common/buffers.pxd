cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport isfinite

cdef object _empty, _NDARRAY, _FLOAT

@cython.locals(entries=cython.p_double)
cdef double* flat(array) except? NULL
@cython.locals(fits=bint)
cpdef bint is_vector(value, Py_ssize_t size) except -1
@cython.locals(i=Py_ssize_t, entries=cython.p_double)
cdef bint store(double* target, Py_ssize_t first, value, Py_ssize_t size) except -1
@cython.locals(i=Py_ssize_t)
cdef bint _all_finite(double* values, Py_ssize_t first, Py_ssize_t size) noexcept
@cython.locals(count=Py_ssize_t)
cdef Py_ssize_t _count_given(dict given) except -1
@cython.locals(j=Py_ssize_t, i=Py_ssize_t, weight=double)
cdef void add_columns(
    double* total, Py_ssize_t size, double* columns, Py_ssize_t first, double* weights,
    Py_ssize_t count
) noexcept nogil

@cython.final
cdef class Packer:
    cdef list names, starts
    cdef dict shapes

    @cython.locals(i=Py_ssize_t, start=Py_ssize_t, end=Py_ssize_t)
    cdef bint pack_into(self, double* target, Py_ssize_t first, dict given) except -1
    @cython.locals(size=Py_ssize_t, count=Py_ssize_t)
    cpdef pack(self, dict given)
