// Factorisation and substitution of any order, in memory, by the threads of a block.

template <class Entry, class Real>
XINV_INLINE void factorize(int lane, int n, Matrix<Entry, Size> a, Real* positions, Real* sign) {
  *sign = 1;
  for (int j = lane; j < n; j += LANES) positions[j] = j;
#pragma unroll 1
  for (int k = 0; k < n; ++k) {
    Real size = -1;
    int chosen = n;
#pragma unroll 1
    for (int j = k + lane; j < n; j += LANES)
      if (const Real rival = larger(magnitude(a(k, j)), Real(0)); rival > size) size = rival, chosen = j;
    const Real best = over_team(size, [](Real x, Real y) { return larger(x, y); });
    chosen = over_team(size == best ? chosen : n, [](int x, int y) { return smaller(x, y); });
    meet();
    if (chosen != k) {
      *sign = -*sign;
#pragma unroll 1
      for (int i = lane; i < n; i += LANES) {
        const Entry old = a(i, k);
        a(i, k) = a(i, chosen), a(i, chosen) = old;
        positions[i] = positions[i] == k ? chosen : positions[i] == chosen ? k : positions[i];
      }
    }
    meet();
    const Entry pivot = magnitude(a(k, k)) == 0 ? Entry{1} : a(k, k);
#pragma unroll 1
    for (int j = k + 1 + lane; j < n; j += LANES) a(k, j) = quotient(a(k, j), pivot);
    meet();
#pragma unroll 1
    for (Cursor at(lane, n - 1 - k); at.row < n - 1 - k; at.advance()) {
      const int i = k + 1 + at.row, j = k + 1 + at.column;
      a(i, j) = less_product(a(i, j), a(i, k), a(k, j));
    }
    meet();
  }
}

// The lanes share out the entries of x that a step changes.
template <bool LOWER, bool UNIT, class Triangle, class Array>
XINV_INLINE void substitute(int lane, int n, int columns, Triangle triangle, Array x) {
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
