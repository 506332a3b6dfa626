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

// An operand that is strided or has another dtype, with PARTS scalars in an entry. Its strides count bytes.
template <class Entry, class Scalar, int PARTS> struct StoredMatrix {
  const Scalar* first;
  Size down, along;
  XINV_INLINE Entry operator()(int i, int j) const {
    const Scalar* const at = (const Scalar*)((const char*)first + i * down + j * along);
    using Real = decltype(real_part(Entry{}));
    if constexpr (PARTS == 2) return Entry{Real(at[0]), Real(at[1])};
    else return Entry{Real(at[0])};
  }
};
