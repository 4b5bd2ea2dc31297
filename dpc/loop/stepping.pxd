cimport cython

from dpc.loop.memory cimport Memory

cdef int FRESH, BRIDGED, LOST
cdef object _MEASURED, _DISTURBANCE

@cython.final
cdef class Stepper:
    cdef readonly object policy, layout, fallback, current
    cdef readonly Py_ssize_t past, bridge, coast
    cdef bint has_target
    cdef object fitted, limits, readings, disturbance
    cdef str recorded, only_recorded
    cdef list remembered, sensed

    @cython.locals(present=dict, fate=int)
    cpdef void decide(self, Memory memory, dict given) except *
    cdef void _bring_back(self, Memory memory, dict given) except *
    cpdef void advance(self, Memory memory, u, y, disturbance) except *
    cpdef void decide_from(self, Memory memory, y, dict given) except *
    cpdef step(self, Memory memory, y, dict given)
    cdef int _take_readings(self, Memory memory, y, disturbance) except -1
