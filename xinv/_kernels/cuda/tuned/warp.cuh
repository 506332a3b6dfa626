// Elimination, factorisation and substitution of order N, with one column in the registers of each lane. Columns never
// move: each lane knows the position that exchanges would have given its own, and results are written there.

template <int N, class Entry> XINV_INLINE void read_column(int lane, Matrix<Entry, int> a, Entry (&w)[N]) {
#pragma unroll
  for (int i = 0; i < N; ++i) w[i] = lane < N ? a(i, lane) : Entry{};
  meet();
}

// The lane with the largest candidate from position k on, which then takes that position. The first wins a tie.
template <int N, class Real> XINV_INLINE int choose(int lane, int k, Real size, int& position, bool& is_odd) {
  size = position >= k && lane < N ? larger(size, Real(0)) : Real(-1);
  const Real best = over_team(size, [](Real a, Real b) { return larger(a, b); });
  const int first = over_team(size == best ? position * 32 + lane : 32 * 32, [](int a, int b) { return smaller(a, b); });
  position = position == k ? first >> 5 : position == first >> 5 ? k : position;
  is_odd ^= first >> 5 != k;
  return first & 31;
}

// The steps of the projector method. Each rotates the rows by one, so the pivot row is always w[0].
// Inlined, the largest complex column would spill.
template <int N, class Entry, class Real>
__device__ __noinline__ void eliminate(int lane, Matrix<Entry, int> a, Real* largest) {
  Entry w[N];
  read_column(lane, a, w);
  int position = lane, chosen_at_lane = lane;
  bool is_odd = false;
  Real growth = 0;
#pragma unroll 1
  for (int k = 0; k < N; ++k) {
    const int chosen = choose<N>(lane, k, magnitude(w[0]), position, is_odd);
    const bool is_pivot = lane == chosen;
    if (lane == k) chosen_at_lane = chosen;
    const Entry pivot = from_lane(w[0], chosen), step = quotient(is_pivot ? -Entry{1} : w[0], pivot);
    growth = larger(growth, magnitude(pivot));
#pragma unroll
    for (int i = 1; i < N; ++i) {
      const Entry weight = from_lane(w[i], chosen);
      growth = larger(growth, magnitude(weight));
      w[i - 1] = less_product(is_pivot ? Entry{} : w[i], weight, step);
    }
    w[N - 1] = -step;
  }
#pragma unroll
  for (int i = 0; i < N; ++i) {
    const int row = from_lane(chosen_at_lane, i);
    if (lane < N) a(row, position) = w[i];
  }
  *largest = growth;
}

// Leaves the column of the packed factors in w, and gives its position and its pivot.
template <int N, class Entry, class Real> XINV_INLINE int split(int lane, Entry (&w)[N], Entry& own_pivot, Real* sign) {
  int position = lane;
  bool is_odd = false;
#pragma unroll
  for (int k = 0; k < N; ++k) {
    const int chosen = choose<N>(lane, k, magnitude(w[k]), position, is_odd);
    const Entry pivot = from_lane(w[k], chosen);
    if (position == k) own_pivot = pivot;
    const Entry share = quotient(w[k], magnitude(pivot) == 0 ? Entry{1} : pivot);
    if (position > k) w[k] = share;
#pragma unroll
    for (int i = k + 1; i < N; ++i) {
      const Entry weight = from_lane(w[i], chosen);
      if (position > k) w[i] = less_product(w[i], weight, share);
    }
  }
  *sign = is_odd ? -1 : 1;
  return position;
}

template <int N, class Entry, class Real>
XINV_INLINE void factorize(int lane, Matrix<Entry, int> a, Real* positions, Real* sign) {
  Entry w[N], pivot{};
  read_column(lane, a, w);
  const int position = split(lane, w, pivot, sign);
  if (lane >= N) return;
  positions[lane] = position;
#pragma unroll
  for (int i = 0; i < N; ++i) a(i, position) = w[i];
}

template <int N, class Entry, class Real> XINV_INLINE void pivots(int lane, Matrix<Entry, int> a, Entry* found, Real* sign) {
  Entry w[N], pivot{};
  read_column(lane, a, w);
  const int position = split(lane, w, pivot, sign);
  if (lane < N) found[position] = pivot;
}

// Below the diagonal, w holds numbers that nothing reads.
template <int N, class Entry> XINV_INLINE void factorize_hermitian(int lane, Matrix<Entry, int> a) {
  Entry w[N];
  read_column(lane, a, w);
#pragma unroll
  for (int k = 0; k < N; ++k) {
    const auto pivot = from_lane(real_part(w[k]), k);
    const Entry share = times(conjugate(w[k]), 1 / pivot);
    if (lane == k) a(k, k) = Entry{pivot};
    if (lane > k && lane < N) a(k, lane) = w[k], a(lane, k) = share;
#pragma unroll
    for (int i = k + 1; i < N; ++i) w[i] = less_product(w[i], from_lane(share, i), w[k]);
  }
}

// So few columns would leave most lanes idle, so here each takes a row.
template <bool LOWER, bool UNIT, int N, int COLUMNS, class Triangle, class Entry>
XINV_INLINE void substitute_by_rows(int lane, Triangle triangle, Matrix<Entry, int> x) {
  const int row = smaller(lane, N - 1);
  Entry w[COLUMNS];
#pragma unroll
  for (int j = 0; j < COLUMNS; ++j) w[j] = x(row, j);
  meet();
#pragma unroll 2
  for (int turn = 0; turn < N; ++turn) {
    const int k = LOWER ? turn : N - 1 - turn;
    const Entry weight = triangle(row, k);
#pragma unroll
    for (int j = 0; j < COLUMNS; ++j) {
      if (!UNIT && lane == k) w[j] = quotient(w[j], weight);
      const Entry known = from_lane(w[j], k);
      if (LOWER ? lane > k : lane < k) w[j] = less_product(w[j], weight, known);
    }
  }
#pragma unroll
  for (int j = 0; j < COLUMNS; ++j)
    if (lane < N) x(row, j) = w[j];
}

template <bool LOWER, bool UNIT, int N, int COLUMNS, class Triangle, class Entry>
XINV_INLINE void substitute(int lane, Triangle triangle, Matrix<Entry, int> x) {
  if constexpr (COLUMNS * 4 <= N || COLUMNS == 1) {
    substitute_by_rows<LOWER, UNIT, N, COLUMNS>(lane, triangle, x);
  } else {
#pragma unroll 1
    for (int j = lane; j < COLUMNS; j += LANES) {
      Entry w[N];
#pragma unroll
      for (int turn = 0; turn < N; ++turn) {
        const int i = LOWER ? turn : N - 1 - turn;
        w[turn] = x(i, j);
#pragma unroll
        for (int k = 0; k < turn; ++k) w[turn] = less_product(w[turn], triangle(i, LOWER ? k : N - 1 - k), w[k]);
        x(i, j) = w[turn] = UNIT ? w[turn] : quotient(w[turn], triangle(i, i));
      }
    }
  }
}
