// Exchanges between the GROUP lanes that share a member. Every lane of a warp reaches every one.
#define ALL_LANES 0xFFFFFFFFu

XINV_INLINE int clamped(int i, int size) { return i < 0 ? 0 : i < size ? i : size - 1; }
XINV_INLINE int from_lane(int x, int lane) { return __shfl_sync(ALL_LANES, x, lane, GROUP); }
XINV_INLINE Real from_lane(Real x, int lane) { return __shfl_sync(ALL_LANES, x.v, lane, GROUP); }
XINV_INLINE int from_partner(int x, int bit) { return __shfl_xor_sync(ALL_LANES, x, bit, GROUP); }
XINV_INLINE Real from_partner(Real x, int bit) { return __shfl_xor_sync(ALL_LANES, x.v, bit, GROUP); }

template <class T, class Op> XINV_INLINE T over_group(T x, Op op) {
#pragma unroll
  for (int bit = GROUP / 2; bit > 0; bit /= 2) x = op(x, T(from_partner(x, bit)));
  return x;
}
