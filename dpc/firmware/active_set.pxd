cimport cython
from libc.math cimport fabs, sqrt

ctypedef Py_ssize_t index

cdef int _OK, _INFEASIBLE, _NOT_FINITE, _ITERATION_LIMIT, NONE, OFFSET, SCALE, RANGE, USUAL
cdef int PATIENCE

@cython.final
cdef class Vectors:
    cdef double[::1] memory
    cdef bint single
    cdef long long work

    cdef inline double r(self, double x) noexcept
    @cython.locals(x=cython.p_double, j=index, s0=double, s1=double, s2=double, s3=double)
    cdef double dot(self, index a, index b, index count) noexcept
    @cython.locals(x=cython.p_double, j=index)
    cdef void combine(self, index to, double kept, double factor, index other, index count) noexcept
    @cython.locals(j=index)
    cdef void copy(self, index to, index source, index count) noexcept
    @cython.locals(j=index)
    cdef void clear(self, index to, index first, index end) noexcept
    @cython.locals(j=index, total=double)
    cdef double size_of_terms(self, index a, index b, index count) noexcept

@cython.final
cdef class ActiveSet:
    cdef Vectors x
    cdef index rows, variables, rank, slack_width, width, confining, parameters, results
    cdef index gains, projection, influences, deviations, point, terms, v, step, spare, basis
    cdef index actives, opens, suspects, reach, side, limit, passed, doubts
    cdef readonly index iterations
    cdef bint has_projection
    cdef object sides, built
    cdef double epsilon, rounding, edge, dependent, well_conditioned, accuracy, leeway, negligible
    cdef double growth, largest_bound, largest, given, effort, conditioning, weight, excess
    cdef double[:, ::1] bounds, result_map, limits
    cdef double[::1] origin, softness, values, answer, scales, multipliers, rates
    cdef index[::1] slack_of, starts, depths, anchors, active, reaches, open

    @cython.locals(x=Vectors, i=index, size=index, row=index, start=double)
    cdef bint take(self, const double[:] parameter) noexcept
    cdef inline index length_of(self, index row) noexcept
    @cython.locals(count=index)
    cdef double row_times(self, index row, index vector, index reach) noexcept
    cdef inline double relief(self, index row, index vector) noexcept
    @cython.locals(total=double)
    cdef double side_times(self, index side, index vector, index reach) noexcept
    @cython.locals(x=Vectors, row=index, slack=index, directed=double)
    cdef void add_side(self, index vector, double factor, index side) noexcept
    @cython.locals(row=index, value=double)
    cdef inline double offset_of(self, index side) noexcept
    cdef double excess_of(self, index side) noexcept
    @cython.locals(by_variables=double)
    cdef double size_of_row(self, index row) noexcept
    @cython.locals(
        x=Vectors, k=index, row=index, place=index, doubtful=double, moved=double, above=double,
        below=double, beyond=double, urgency=double, worst=double
    )
    cdef index scan(self, index count) noexcept
    @cython.locals(k=index)
    cdef index most_broken(self) noexcept
    @cython.locals(x=Vectors, k=index, along=double, rate=double)
    cdef double project(self) noexcept
    @cython.locals(k=index, square=double)
    cdef double split(self) noexcept
    cdef double split_normal(self, index side) noexcept
    @cython.locals(k=index)
    cdef void activate(self, index side, double square, double multiplier) noexcept
    @cython.locals(
        x=Vectors, k=index, vector=index, reach=index, square=double, along=double, share=double,
        kept=double, scale=double
    )
    cdef void release(self, index first) noexcept
    @cython.locals(of_slacks=double)
    cdef bint is_dependent(self, double square, double noise) noexcept
    @cython.locals(
        x=Vectors, k=index, blocking=index, dependent=bint, first=bint, gathered=double,
        square=double, weight=double, least_rate=double, length=double, rate=double
    )
    cdef int meet(self, index side, double excess) noexcept
    cdef bint may_pass(self, index side, double excess, index blocking) noexcept
    cdef bint may_iterate(self) noexcept
    @cython.locals(row=index, farthest=double)
    cdef bint has_run_away(self) noexcept
    @cython.locals(k=index, missed=double)
    cdef bint is_plainly_right(self) noexcept
    @cython.locals(x=Vectors, k=index, length=double)
    cdef void restore_v(self) noexcept
    @cython.locals(x=Vectors, k=index, pulling=index, worst=double, multiplier=double)
    cdef void restore(self) noexcept
    @cython.locals(x=Vectors, row=index, moved=double, u=double)
    cdef double result_of(self, index i) noexcept
    @cython.locals(rest=index)
    cdef double free_square(self) noexcept
    @cython.locals(
        x=Vectors, k=index, vector=index, wanted=double, square=double, whole=double, is_firm=bint
    )
    cdef double looseness_of(self, index first, double drift) noexcept
    @cython.locals(
        k=index, side=index, error=double, exposed=double, drift=double, missed=double, rate=double
    )
    cdef double error_of(self, index i) noexcept
    @cython.locals(i=index, u=double, allowed=double)
    cdef bint is_right(self) noexcept
    @cython.locals(
        k=index, row=index, has_tie=bint, above=double, below=double, rounding=double, push=double
    )
    cdef bint break_ties(self) noexcept
    @cython.locals(side=index, status=int, restored=bint)
    cdef int descend(self) noexcept
    @cython.locals(row=index, i=index, status=int)
    cdef int solve(self) noexcept
