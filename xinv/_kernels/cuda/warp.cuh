// The projector method with one column per lane, and GROUP lanes per matrix. It mirrors `projector` and
// `inverse` in `_methods`. Columns never move: each lane remembers the step at which it was the pivot, and
// the permutation is applied by the final write. Every lane of a warp reaches every shuffle.
#define ALL_LANES 0xFFFFFFFFu

XINV_INLINE int from_lane(int x, int lane) { return __shfl_sync(ALL_LANES, x, lane, GROUP); }
XINV_INLINE Real from_lane(Real x, int lane) { return __shfl_sync(ALL_LANES, x.v, lane, GROUP); }
XINV_INLINE Real from_partner(Real x, int bit) { return __shfl_xor_sync(ALL_LANES, x.v, bit, GROUP); }
XINV_INLINE Real shrinking(Real size) { return larger(-exponent(size), scalar(MIN_EXPONENT)); }

// The largest over the group; infinite if any is NaN.
XINV_INLINE Real group_max(Real x) {
  x = x < infinity() ? x : infinity();
#pragma unroll
  for (int bit = GROUP / 2; bit > 0; bit /= 2) x = larger(x, from_partner(x, bit));
  return x;
}

#if XINV_COMPLEX
struct Entry { Real re, im; };
XINV_INLINE Entry entry(Real x) { return {x, scalar(0)}; }
XINV_INLINE Entry read(const scalar* a, int i) { return {a[2 * i], a[2 * i + 1]}; }
XINV_INLINE void write(scalar* x, int i, Entry e) { x[2 * i] = e.re.v; x[2 * i + 1] = e.im.v; }
XINV_INLINE Entry from_lane(Entry x, int lane) { return {from_lane(x.re, lane), from_lane(x.im, lane)}; }
XINV_INLINE Entry operator-(Entry a) { return {-a.re, -a.im}; }
XINV_INLINE Entry operator+(Entry a, Entry b) { return {a.re + b.re, a.im + b.im}; }
XINV_INLINE Entry operator*(Entry a, Real b) { return {a.re * b, a.im * b}; }
XINV_INLINE Entry operator*(Entry a, Entry b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
XINV_INLINE Real magnitude(Entry a) { return larger(absolute(a.re), absolute(a.im)); }
XINV_INLINE Real modulus(Entry a) {
  Real shift = shrinking(magnitude(a));
  a = a * power(shift);
  return root(a.re * a.re + a.im * a.im) * power(larger(-shift, scalar(MIN_EXPONENT)));
}
XINV_INLINE Entry reciprocal(Entry a) {
  Real scale = power(shrinking(magnitude(a)));
  a = a * scale;
  return Entry{a.re, -a.im} * (Real(1) / (a.re * a.re + a.im * a.im)) * scale;
}
#else
typedef Real Entry;
XINV_INLINE Entry entry(Real x) { return x; }
XINV_INLINE Entry read(const scalar* a, int i) { return a[i]; }
XINV_INLINE void write(scalar* x, int i, Entry e) { x[i] = e.v; }
XINV_INLINE Real magnitude(Entry a) { return absolute(a); }
XINV_INLINE Real modulus(Entry a) { return absolute(a); }
XINV_INLINE Entry reciprocal(Entry a) { return Real(1) / a; }
#endif

extern "C" __global__ void __launch_bounds__(THREADS, 2) xinv_kernel(
    long long count, long long shared, const scalar* __restrict__ matrices,
#if XINV_RTOL
    const scalar* __restrict__ tolerances,
#endif
    scalar* __restrict__ inverses, scalar* __restrict__ rconds, unsigned char* __restrict__ oks) {
  const int lane = threadIdx.x % GROUP;
  const long long member = (long long)blockIdx.x * (THREADS / GROUP) + threadIdx.x / GROUP;
  const bool active = member < count && lane < N;
  const long long size = N * N * (1 + XINV_COMPLEX);
  // Spare groups redo the first matrix, so that no load needs a branch of its own.
  const scalar* a = matrices + (member < count && !(shared & 1) ? member * size : 0);
  const Real zero = scalar(0), one = scalar(1);
#if XINV_RTOL
  const Real rtol = tolerances[member < count && !(shared & 2) ? member : 0];
#else
  const Real rtol = scalar(EPS);
#endif

  // Balance. Lane j holds the factors of column j, and the factor of row j.
  Entry w[N];
  Real largest = zero;
#pragma unroll
  for (int i = 0; i < N; ++i) {
    w[i] = lane < N ? read(a, i * N + lane) : entry(zero);
    largest = larger(largest, magnitude(w[i]));
  }
  const Real top = exponent(group_max(largest));
  const Real lift = power(round_down((top - exponent(largest)) * scalar(0.5)));
  Real row_factor = one, sum = zero;
  largest = zero;
#pragma unroll
  for (int i = 0; i < N; ++i) {
    w[i] = w[i] * lift;
    const Real factor = power(shrinking(group_max(magnitude(w[i]))));
    if (lane == i) row_factor = factor;
    w[i] = w[i] * factor;
    largest = larger(largest, magnitude(w[i]));
  }
  const Real column_factor = power(larger(-exponent(largest), zero));
#pragma unroll
  for (int i = 0; i < N; ++i) {
    w[i] = w[i] * column_factor;
    sum = sum + modulus(w[i]);
  }
  const Real norm = group_max(sum);

  // Eliminate. Each step rotates the rows by one, so the pivot row is always w[0] and w stays in registers.
  int turn = lane < N ? -1 : lane, chosen_at_lane = lane;
  Real growth = zero;
#pragma unroll 1
  for (int k = 0; k < N; ++k) {
    Real best = turn < 0 ? larger(magnitude(w[0]), zero) : Real(-1);
    int chosen = lane;
#pragma unroll
    for (int bit = GROUP / 2; bit > 0; bit /= 2) {
      const Real rival = from_partner(best, bit);
      const int rival_lane = __shfl_xor_sync(ALL_LANES, chosen, bit, GROUP);
      if (best < rival || (best == rival && rival_lane < chosen)) { best = rival; chosen = rival_lane; }
    }
    const bool is_pivot = lane == chosen;
    if (is_pivot) turn = k;
    if (lane == k) chosen_at_lane = chosen;
    const Entry step = (is_pivot ? entry(one) : -w[0]) * reciprocal(from_lane(w[0], chosen));
    growth = larger(growth, best);
#pragma unroll
    for (int i = 1; i < N; ++i) {
      const Entry weight = from_lane(w[i], chosen);
      growth = larger(growth, magnitude(weight));
      w[i - 1] = (is_pivot ? entry(zero) : w[i]) + weight * step;
    }
    w[N - 1] = step;
  }

  // This lane now holds column `turn` of the inverse, and w[i] belongs in the row chosen at step i.
  sum = zero;
#pragma unroll
  for (int i = 0; i < N; ++i) sum = sum + modulus(w[i]);
  const Real inverse_norm = group_max(lane < N ? sum : zero), condition = norm * inverse_norm;
  const Real rcond = zero < condition ? one / condition : zero;
  bool ok = rtol < rcond;
  const Real my_factor = from_lane(row_factor, turn);
  const Real moved_column = from_lane(column_factor, chosen_at_lane), moved_lift = from_lane(lift, chosen_at_lane);
  const Real reach = inverse_norm * group_max(row_factor) * group_max(lane < N ? lift * column_factor : zero);
  const bool suspect = Real(2 * N) < growth || power(scalar(MAX_EXPONENT - 1)) <= reach ||
                       Real(MAX_EXPONENT - DIGITS - 8) < top;

  if (__any_sync(ALL_LANES, ok && suspect)) {
    // Redo the scaling of the final write and undo it, so that the residual sees what that loses.
    largest = zero;
#pragma unroll
    for (int i = 0; i < N; ++i)
      largest = larger(largest, magnitude(w[i] * my_factor * from_lane(moved_column, i) * from_lane(moved_lift, i)));
    largest = group_max(lane < N ? largest : zero);
    const Real a_factor = power(larger(-top, scalar(MIN_EXPONENT))), x_factor = power(shrinking(largest));
    const Real undo = one / my_factor, undo_column = one / moved_column, undo_lift = one / moved_lift;
    Real x_sum = zero, a_sum = zero, balanced = zero, original = zero;
#pragma unroll
    for (int i = 0; i < N; ++i) {
      const Entry x = w[i] * my_factor * from_lane(moved_column, i) * from_lane(moved_lift, i);
      x_sum = x_sum + modulus(x * x_factor);
      w[i] = x * from_lane(undo_lift, i) * from_lane(undo_column, i) * undo;
    }
#pragma unroll 1
    for (int r = 0; r < N; ++r) {
      const Entry given = lane < N ? read(a, r * N + lane) : entry(zero);
      const Real factor = from_lane(row_factor, r);
      const Entry s = from_lane(given * lift * factor * column_factor, chosen_at_lane);
      Entry residual = entry(r == turn ? -one : zero);
#pragma unroll
      for (int i = 0; i < N; ++i) residual = residual + from_lane(s, i) * w[i];
      a_sum = a_sum + modulus(given * a_factor);
      balanced = balanced + modulus(residual);
      original = original + modulus(residual) * (a_factor / factor);
    }
    const Real allowed = scalar(RATIO_LIMIT * N * EPS / 2);
    const Real a_norm = group_max(a_sum), x_norm = group_max(lane < N ? x_sum : zero);
    balanced = group_max(lane < N ? balanced : zero);
    original = group_max(lane < N ? original * (my_factor * x_factor) : zero);
    const bool accurate = balanced < allowed * condition && original < allowed * a_norm * x_norm;
    if (suspect) ok = ok && largest < infinity() && (accurate || rtol == zero);
  }

  const Real verdict = ok ? my_factor : not_a_number();
#pragma unroll
  for (int i = 0; i < N; ++i) {
    const Entry x = w[i] * verdict * from_lane(moved_column, i) * from_lane(moved_lift, i);
    const int row = from_lane(chosen_at_lane, i);
    if (active) write(inverses + member * size, row * N + turn, x);
  }
  if (active && lane == 0) {
    rconds[member] = rcond.v;
    oks[member] = ok;
  }
}
