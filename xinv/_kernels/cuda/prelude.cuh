// Arithmetic for all kernels. `scalar` and XINV_SINGLE are defined before this text.
//
// CuPy always compiles with -ftz=true, which would flush subnormal floats to zero and so break the scaling.
// Inline PTX is left alone by that flag, and ptxas still fuses a plain mul and add.
#define XINV_INLINE __device__ __forceinline__

struct Real {
  scalar v;
  XINV_INLINE Real() {}
  XINV_INLINE Real(scalar x) : v(x) {}
};

#if XINV_SINGLE && defined(__CUDA_ARCH__)
#define XINV_UNARY(name, ptx, plain) \
  XINV_INLINE Real name(Real a) { float r; asm(ptx " %0, %1;" : "=f"(r) : "f"(a.v)); return r; }
#define XINV_BINARY(name, ptx, plain) \
  XINV_INLINE Real name(Real a, Real b) { float r; asm(ptx " %0, %1, %2;" : "=f"(r) : "f"(a.v), "f"(b.v)); return r; }
#define XINV_COMPARE(name, ptx, plain) \
  XINV_INLINE bool name(Real a, Real b) { int r; asm(ptx " %0, %1, %2;" : "=r"(r) : "f"(a.v), "f"(b.v)); return r; }
XINV_INLINE Real fused(Real a, Real b, Real c) {
  float r;
  asm("fma.rn.f32 %0, %1, %2, %3;" : "=f"(r) : "f"(a.v), "f"(b.v), "f"(c.v));
  return r;
}
#else
XINV_INLINE Real fused(Real a, Real b, Real c) { return fma(a.v, b.v, c.v); }
#define XINV_UNARY(name, ptx, plain) XINV_INLINE Real name(Real a) { return plain; }
#define XINV_BINARY(name, ptx, plain) XINV_INLINE Real name(Real a, Real b) { return plain; }
#define XINV_COMPARE(name, ptx, plain) XINV_INLINE bool name(Real a, Real b) { return plain; }
#endif

XINV_BINARY(operator+, "add.f32", a.v + b.v)
XINV_BINARY(operator-, "sub.f32", a.v - b.v)
XINV_BINARY(operator*, "mul.f32", a.v * b.v)
XINV_BINARY(operator/, "div.rn.f32", a.v / b.v)
XINV_BINARY(larger, "max.f32", fmax(a.v, b.v))
XINV_BINARY(smaller, "min.f32", fmin(a.v, b.v))
XINV_UNARY(operator-, "neg.f32", -a.v)
XINV_UNARY(absolute, "abs.f32", fabs(a.v))
XINV_UNARY(root, "sqrt.rn.f32", sqrt(a.v))
XINV_UNARY(round_down, "cvt.rmi.f32.f32", floor(a.v))
XINV_UNARY(round_even, "cvt.rni.f32.f32", rint(a.v))
XINV_COMPARE(operator<, "set.lt.s32.f32", a.v < b.v)
XINV_COMPARE(operator<=, "set.le.s32.f32", a.v <= b.v)
XINV_COMPARE(operator==, "set.eq.s32.f32", a.v == b.v)

#if XINV_SINGLE
XINV_INLINE Real exponent(Real a) { return scalar((__float_as_int(a.v) >> 23 & 0xFF) - 127); }
XINV_INLINE Real power(Real e) { return __int_as_float((int(e.v) + 127) << 23); }
#else
XINV_INLINE Real exponent(Real a) { return scalar(int(__double_as_longlong(a.v) >> 52 & 0x7FF) - 1023); }
XINV_INLINE Real power(Real e) { return __longlong_as_double((long long)(int(e.v) + 1023) << 52); }
#endif
XINV_INLINE Real infinity() { return scalar(__int_as_float(0x7F800000)); }
XINV_INLINE Real not_a_number() { return scalar(__int_as_float(0x7FC00000)); }
