// The complex functions of the C library, which CUDA lacks. They are computed in double precision, with C's branch
// cuts. Where an argument is not finite, a part of the result may be NaN for which C has a limit.
struct Z { double real, imag; };

XINV_INLINE Z times_i(Z z) { return {-z.imag, z.real}; }
XINV_INLINE Z over_i(Z z) { return {z.imag, -z.real}; }
// A factor of zero stays zero beside one that has overflowed.
XINV_INLINE double scaled(double x, double factor) { return x == 0 ? x * copysign(1.0, factor) : x * factor; }

XINV_INLINE Z z_exp(Z z) {
  const double root = exp(z.real / 2);
  return {cos(z.imag) * root * root, scaled(scaled(sin(z.imag), root), root)};
}

XINV_INLINE Z z_log(Z z) {
  const double x = fmax(fabs(z.real), fabs(z.imag)), y = fmin(fabs(z.real), fabs(z.imag));
  const double size = hypot(z.real, z.imag), angle = atan2(z.imag, z.real);
  if (size > 0.7 && size < 1.5) return {log1p(fma(y, y, (x - 1) * (x + 1))) / 2, angle};
  return {x > 1e300 ? log(hypot(z.real / 2, z.imag / 2)) + log(2.0) : log(size), angle};
}

XINV_INLINE Z z_sqrt(Z z) {
  if (z.real == 0 && z.imag == 0) return {0, z.imag};
  if (fabs(z.imag) == infinity()) return {infinity(), z.imag};
  const double scale = fmax(fabs(z.real), fabs(z.imag)) > 1 ? 0x1p-2 : 0x1p60, x = z.real * scale * scale;
  const double large = sqrt((fabs(x) + hypot(x, z.imag * scale * scale)) / 2) / scale, small = fabs(z.imag) / (2 * large);
  return z.real < 0 ? Z{small, copysign(large, z.imag)} : Z{large, copysign(small, z.imag)};
}

XINV_INLINE Z z_pow(Z z, Z w) {
  if (z.real == 0 && z.imag == 0 && w.real >= 0 && w.imag == 0) return {double(w.real == 0), 0};
  const Z l = z_log(z);
  return z_exp({l.real * w.real - l.imag * w.imag, l.real * w.imag + l.imag * w.real});
}

XINV_INLINE Z z_sinh(Z z) { return {sinh(z.real) * cos(z.imag), scaled(sin(z.imag), cosh(z.real))}; }
XINV_INLINE Z z_cosh(Z z) { return {cosh(z.real) * cos(z.imag), scaled(sin(z.imag), sinh(z.real))}; }
XINV_INLINE Z z_sin(Z z) { return over_i(z_sinh(times_i(z))); }
XINV_INLINE Z z_cos(Z z) { return z_cosh(times_i(z)); }

// This and the inverse functions follow Kahan's "Branch cuts for complex elementary functions".
XINV_INLINE Z z_tanh(Z z) {
  if (fabs(z.real) > 22) return {copysign(1.0, z.real), 4 * sin(z.imag) * cos(z.imag) * exp(-2 * fabs(z.real))};
  const double t = tan(z.imag), beta = 1 + t * t, s = sinh(z.real), divisor = 1 + beta * s * s;
  return {beta * sqrt(1 + s * s) * s / divisor, t / divisor};
}
XINV_INLINE Z z_tan(Z z) { return over_i(z_tanh(times_i(z))); }

XINV_INLINE Z z_asin(Z z) {
  const Z a = z_sqrt({1 - z.real, -z.imag}), b = z_sqrt({1 + z.real, z.imag});
  return {atan2(z.real, a.real * b.real - a.imag * b.imag), asinh(a.real * b.imag - a.imag * b.real)};
}
XINV_INLINE Z z_acos(Z z) {
  const Z a = z_sqrt({1 - z.real, -z.imag}), b = z_sqrt({1 + z.real, z.imag});
  return {2 * atan2(a.real, b.real), asinh(b.real * a.imag - b.imag * a.real)};
}
XINV_INLINE Z z_acosh(Z z) {
  const Z a = z_sqrt({z.real - 1, z.imag}), b = z_sqrt({z.real + 1, z.imag});
  return {asinh(a.real * b.real + a.imag * b.imag), 2 * atan2(a.imag, b.real)};
}
XINV_INLINE Z z_asinh(Z z) { return over_i(z_asin(times_i(z))); }

XINV_INLINE Z z_atanh(Z z) {
  const double x = fabs(z.real), y = z.imag, gap = hypot(1 - x, y);
  const double real = gap < 1e-100 ? (log(2.0) - log(gap)) / 2 : log1p(4 * (x / gap) / gap) / 4;
  return {copysign(real, z.real), atan2(2 * y, (1 - x) * (1 + x) - y * y) / 2};
}
XINV_INLINE Z z_atan(Z z) { return over_i(z_atanh(times_i(z))); }
