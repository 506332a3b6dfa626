// The threads that share a member: GROUP lanes of a warp, or without GROUP a whole block. Every thread of the warp
// or the block takes every branch, and so reaches each of these functions.
#define ALL_LANES 0xFFFFFFFFu

#ifdef GROUP
#define LANES GROUP
#define IN_WARP GROUP
XINV_INLINE void meet() { __syncwarp(); }
XINV_INLINE bool anywhere(bool flag) { return __any_sync(ALL_LANES, flag); }
#else
#define LANES int(blockDim.x)
#define IN_WARP 32
XINV_INLINE void meet() { __syncthreads(); }
XINV_INLINE bool anywhere(bool flag) { return __syncthreads_or(flag); }
// One for all folds. In a template, each would get its own.
__shared__ Size from_warps[32];
#endif

// Shuffles take no type that is narrower than int.
template <class T> XINV_INLINE T from_lane(T x, int lane) { return T(__shfl_sync(ALL_LANES, +x, lane, IN_WARP)); }
template <class T> XINV_INLINE T from_partner(T x, int bit) { return T(__shfl_xor_sync(ALL_LANES, +x, bit, IN_WARP)); }

// Every lane gets the same bits, provided that `op` commutes.
template <class T, class Op> XINV_INLINE T over_team(T x, Op op) {
#pragma unroll
  for (int bit = IN_WARP / 2; bit > 0; bit /= 2) x = op(x, from_partner(x, bit));
#ifndef GROUP
  T* const of_warps = (T*)from_warps;
  if (LANES > 32) {
    if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32] = x;
    meet();
    x = of_warps[0];
#pragma unroll 1
    for (int warp = 1; warp < LANES / 32; ++warp) x = op(x, of_warps[warp]);
    meet();
  }
#endif
  return x;
}

// Deals the entries of a matrix out to the lanes, row after row. With empty rows it starts past the last.
struct Cursor {
  int columns, row, column, rows_on, columns_on;
  XINV_INLINE Cursor(unsigned lane, int length) : columns(larger(length, 1)) {
    row = length > 0 ? lane / columns : 0x7FFFFFFF, column = lane % columns;
    rows_on = unsigned(LANES) / columns, columns_on = unsigned(LANES) % columns;
  }
  XINV_INLINE void advance() {
    row += rows_on, column += columns_on;
    if (column >= columns) ++row, column -= columns;
  }
};
