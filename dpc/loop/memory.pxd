cimport cython

from dpc.common.buffers cimport flat, store

cdef object _empty

@cython.final
cdef class Memory:
    cdef public object window, spare, last_input, plan, status, present, sample, history, missing, coasted
    cdef public Py_ssize_t filled, fallbacks, lost
    cdef public long long recorded
    cdef public bint running, was_manual
    cdef list order
    cdef bint follows
    cdef Py_ssize_t past, m, q, p, steps, capacity

    cpdef copied(self, reading, Py_ssize_t channels)
    cpdef bint take_input(self, u) except -1
    @cython.locals(sample=cython.p_double)
    cpdef bint take_readings(self, y, disturbance) except -1
    @cython.locals(
        i=Py_ssize_t, width=Py_ssize_t, end=Py_ssize_t, window=cython.p_double,
        sample=cython.p_double
    )
    cdef void _shift(self) except *
    @cython.locals(
        k=Py_ssize_t, j=Py_ssize_t, sample=cython.p_double, last=cython.p_double,
        spare=cython.p_double
    )
    cpdef void record(self, int readings) except *
    @cython.locals(j=Py_ssize_t, given=cython.p_double, first=cython.p_double)
    cpdef first_input(self)
