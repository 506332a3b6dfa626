// The operations on scalars that C lacks.
#define XINV_INLINE __device__ __forceinline__
typedef long long Size;

// These may drop a NaN, or not. In double precision a comparison is cheaper than fmax.
XINV_INLINE float larger(float a, float b) { return fmaxf(a, b); }
XINV_INLINE float smaller(float a, float b) { return fminf(a, b); }
template <class T> XINV_INLINE T larger(T a, T b) { return a > b ? a : b; }
template <class T> XINV_INLINE T smaller(T a, T b) { return a < b ? a : b; }

// Adding 2**digits leaves a small integer in the low bits, and a conversion would be slower.
XINV_INLINE float exponent(float a) { return __int_as_float(__float_as_int(a) >> 23 & 0xFF | 0x4B000000) - 8388735.0f; }
XINV_INLINE float power(float e) { return __int_as_float(unsigned(__float_as_int(e + 8388735.0f)) << 23); }
XINV_INLINE float unit_scale(float a) { return __int_as_float(0x7F000000 - (__float_as_int(a) & 0x7F800000)); }
XINV_INLINE double exponent(double a) {
  return __hiloint2double(0x43300000, __double2hiint(a) >> 20 & 0x7FF) - 4503599627371519.0;
}
XINV_INLINE double power(double e) { return __hiloint2double(unsigned(__double2loint(e + 4503599627371519.0)) << 20, 0); }
XINV_INLINE double unit_scale(double a) { return __hiloint2double(0x7FE00000 - (__double2hiint(a) & 0x7FF00000), 0); }

// These keep clear of the float64 unit. Of two sizes, neither is negative.
XINV_INLINE float small_exponent(double a) {
  return __int_as_float(__double2hiint(a) >> 20 & 0x7FF | 0x4B000000) - 8389631.0f;
}
XINV_INLINE double double_power(float e) { return __hiloint2double(unsigned(__float_as_int(e + 8389631.0f)) << 20, 0); }
XINV_INLINE double max_of_sizes(double a, double b) { return __double_as_longlong(a) > __double_as_longlong(b) ? a : b; }
XINV_INLINE double min_of_sizes(double a, double b) { return __double_as_longlong(a) < __double_as_longlong(b) ? a : b; }

XINV_INLINE float infinity() { return __int_as_float(0x7F800000); }
XINV_INLINE float not_a_number() { return __int_as_float(0x7FC00000); }

// For an operand that is passed by value.
XINV_INLINE float in_place_of(const float* address) { return __int_as_float(int(Size(address))); }
XINV_INLINE double in_place_of(const double* address) {
  return __hiloint2double(int(Size(address) >> 32), int(Size(address)));
}

// A float beyond the range from `low` to `high` gives the nearest end of it, and NaN gives 0.
template <class Integer, class Real> XINV_INLINE Integer saturated(Real x, Integer low, Integer high) {
  return x != x ? 0 : x <= Real(low) ? low : x >= Real(high) ? high : Integer(x);
}

// Python's arithmetic, for formulas in the sizes.
XINV_INLINE Size floor_quotient(Size a, Size b) { return a / b - (a % b != 0 && (a < 0) != (b < 0)); }
XINV_INLINE double floor_quotient(double a, double b) { return floor(a / b); }
template <class T> XINV_INLINE T floor_remainder(T a, T b) { return a - b * floor_quotient(a, b); }
