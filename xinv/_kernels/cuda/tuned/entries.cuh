// Real and complex entries for the tuned loops, which round as `ir/numbers.py` does.
template <class Real> struct Complex { Real re, im; };

template <class Real> XINV_INLINE Real magnitude(Real a) { return fabs(a); }
template <class Real> XINV_INLINE Real real_part(Real a) { return a; }
template <class Real> XINV_INLINE Real conjugate(Real a) { return a; }
template <class Real> XINV_INLINE Real times(Real a, Real b) { return a * b; }
template <class Real> XINV_INLINE Real less_product(Real c, Real a, Real b) { return fma(-a, b, c); }
template <class Real> XINV_INLINE Real quotient(Real a, Real b) { return a / b; }

#define XINV_COMPLEX(result) template <class Real> XINV_INLINE result
XINV_COMPLEX(Real) magnitude(Complex<Real> a) { return larger(fabs(a.re), fabs(a.im)); }
XINV_COMPLEX(Real) real_part(Complex<Real> a) { return a.re; }
XINV_COMPLEX(Complex<Real>) conjugate(Complex<Real> a) { return {a.re, -a.im}; }
XINV_COMPLEX(Complex<Real>) operator-(Complex<Real> a) { return {-a.re, -a.im}; }
XINV_COMPLEX(Complex<Real>) from_lane(Complex<Real> a, int lane) { return {from_lane(a.re, lane), from_lane(a.im, lane)}; }
XINV_COMPLEX(Complex<Real>) times(Complex<Real> a, Real b) { return {a.re * b, a.im * b}; }
XINV_COMPLEX(Complex<Real>) times(Complex<Real> a, Complex<Real> b) {
  return {fma(-a.im, b.im, a.re * b.re), fma(a.im, b.re, a.re * b.im)};
}
XINV_COMPLEX(Complex<Real>) less_product(Complex<Real> c, Complex<Real> a, Complex<Real> b) {
  return {fma(a.im, b.im, fma(-a.re, b.re, c.re)), fma(-a.im, b.re, fma(-a.re, b.im, c.im))};
}
XINV_COMPLEX(Complex<Real>) quotient(Complex<Real> a, Complex<Real> b) {
  const Real scale = unit_scale(smaller(magnitude(b), Real(sizeof(Real) == 4 ? 0x1p126 : 0x1p1022)));
  b = times(b, scale);  // near 1, the squared modulus cannot leave the range
  return times(times(a, times(conjugate(b), 1 / fma(b.im, b.im, b.re * b.re))), scale);
}

// A region of the kernel. Its strides count entries.
template <class Entry, class Stride> struct Matrix {
  Entry* first;
  Stride down, along;
  XINV_INLINE Entry& operator()(int i, int j) const { return first[i * down + j * along]; }
};

// Stands in for the four substitutions. The lanes share out the entries of x that a step changes.
template <bool LOWER, bool UNIT, class Array>
XINV_INLINE void substitute(int lane, int n, int columns, Array triangle, Array x) {
  const Cursor start(lane, columns);
#pragma unroll 1
  for (int turn = 0; turn < n; ++turn) {
    const int k = LOWER ? turn : n - 1 - turn;
    if (!UNIT) {
#pragma unroll 1
      for (int j = lane; j < columns; j += LANES) x(k, j) = quotient(x(k, j), triangle(k, k));
      meet();
    }
#pragma unroll 1
    for (Cursor at = start; at.row < n - 1 - turn; at.advance()) {
      const int i = LOWER ? k + 1 + at.row : at.row;
      x(i, at.column) = less_product(x(i, at.column), triangle(i, k), x(k, at.column));
    }
    meet();
  }
}
