cimport cython
from libc.math cimport fabs

cdef Py_ssize_t FREE, NONE
cdef double NO_END, FLAT, SAFE_PIVOT

@cython.final
cdef class Tableau:
    cdef double[:, ::1] entry
    cdef double[::1] value, give, column_give, span, scratch
    cdef Py_ssize_t[::1] line_label, column_label
    cdef Py_ssize_t lines, columns, watched
    cdef double step, recovery

    @cython.locals(
        first=Py_ssize_t, lines=Py_ssize_t, i=Py_ssize_t, best=Py_ssize_t, urgency=double,
        steepest=double, slope=double
    )
    cdef Py_ssize_t blocking_line(
        self, Py_ssize_t column, double sign, Py_ssize_t ignored
    ) noexcept nogil
    @cython.locals(best=Py_ssize_t, j=Py_ssize_t, most=double, rate=double, gain=double)
    cdef Py_ssize_t improving_column(
        self, Py_ssize_t line, double sign, double least, Py_ssize_t turn
    ) noexcept nogil
    @cython.locals(lines=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t, inverse=double, factor=double)
    cdef void pivot(self, Py_ssize_t line, Py_ssize_t column) noexcept nogil
    cdef void advance(self, Py_ssize_t line, Py_ssize_t column) noexcept nogil
    @cython.locals(last=Py_ssize_t, j=Py_ssize_t)
    cdef void remove_line(self, Py_ssize_t line) noexcept nogil
    @cython.locals(last=Py_ssize_t, i=Py_ssize_t)
    cdef void remove_column(self, Py_ssize_t column) noexcept nogil
    @cython.locals(i=Py_ssize_t, largest=double)
    cdef double largest_entry(self, Py_ssize_t column) noexcept nogil
    @cython.locals(lines=Py_ssize_t, i=Py_ssize_t, j=Py_ssize_t)
    cdef void store_least_entries(self) noexcept nogil
