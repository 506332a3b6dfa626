// The steps of the projector method with one column in the registers of each lane. It stands in for the node
// "eliminate". Columns never move: each lane remembers the step at which it was the pivot, and the permutation
// is applied by the final write.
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
XINV_INLINE Entry reciprocal(Entry a) {
  Real scale = power(larger(-exponent(magnitude(a)), scalar(MIN_EXPONENT)));
  a = a * scale;
  return Entry{a.re, -a.im} * (Real(1) / (a.re * a.re + a.im * a.im)) * scale;
}
#else
typedef Real Entry;
XINV_INLINE Entry entry(Real x) { return x; }
XINV_INLINE Entry read(const scalar* a, int i) { return a[i]; }
XINV_INLINE void write(scalar* x, int i, Entry e) { x[i] = e.v; }
XINV_INLINE Real magnitude(Entry a) { return absolute(a); }
XINV_INLINE Entry reciprocal(Entry a) { return Real(1) / a; }
#endif

XINV_INLINE void eliminate(int lane, const scalar* matrix, scalar* inverse, Real* largest_entry) {
  const Real zero = scalar(0), one = scalar(1);
  Entry w[N];
#pragma unroll
  for (int i = 0; i < N; ++i) w[i] = lane < N ? read(matrix, i * N + lane) : entry(zero);
  __syncwarp();

  // Each step rotates the rows by one, so the pivot row is always w[0] and w stays in registers.
  int turn = lane < N ? -1 : lane, chosen_at_lane = lane;
  Real growth = zero;
#pragma unroll 1
  for (int k = 0; k < N; ++k) {
    Real best = turn < 0 ? larger(magnitude(w[0]), zero) : Real(-1);
    int chosen = lane;
#pragma unroll
    for (int bit = GROUP / 2; bit > 0; bit /= 2) {
      const Real rival = from_partner(best, bit);
      const int rival_lane = from_partner(chosen, bit);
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
#pragma unroll
  for (int i = 0; i < N; ++i) {
    const int row = from_lane(chosen_at_lane, i);
    if (lane < N) write(inverse, row * N + turn, w[i]);
  }
  *largest_entry = growth;
}
