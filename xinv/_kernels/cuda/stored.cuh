// For arrays that are strided, or have another dtype than the kernel computes in.

#ifdef __CUDACC__
XINV_INLINE float from_float16(unsigned short bits) {
  float x;
  asm("cvt.f32.f16 %0, %1;" : "=f"(x) : "h"(bits));
  return x;
}
XINV_INLINE unsigned short to_float16(float x) {
  unsigned short bits;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(x));
  return bits;
}
#endif

// `holds` says whether a number is still finite once it is rounded.
struct Float16 {
  unsigned short bits;
  XINV_INLINE Float16(float x) : bits(to_float16(x)) {}
  XINV_INLINE operator float() const { return from_float16(bits); }
  static XINV_INLINE bool holds(float x) { return fabsf(x) < 0x1.ffep15f; }
};

// It rounds to even on the bits, since cards before sm_80 have no instruction for it.
struct BFloat16 {
  unsigned short bits;
  XINV_INLINE BFloat16(float x) {
    const unsigned all = __float_as_int(x);
    bits = x != x ? 0x7FC0 : (all + 0x7FFF + (all >> 16 & 1)) >> 16;
  }
  XINV_INLINE operator float() const { return __int_as_float(unsigned(bits) << 16); }
  static XINV_INLINE bool holds(float x) { return fabsf(x) < 0x1.ffp127f; }
};

template <class T> XINV_INLINE T* moved(T* address, Size bytes) { return (T*)((char*)address + bytes); }

// Where a member is along each batch axis, from the innermost. A batch with one axis takes no division.
struct Place {
  Size along[4];
  XINV_INLINE Place(Size member, Size length0, Size length1, Size length2) {
    const Size lengths[] = {length0, length1, length2};
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
      Size beyond = 0;
      if (member >= lengths[axis]) beyond = member / lengths[axis];
      along[axis] = member - beyond * lengths[axis], member = beyond;
    }
    along[3] = member;
  }
  template <class T> XINV_INLINE T* in(T* array, Size step0, Size step1, Size step2, Size step3) const {
    return moved(array, along[0] * step0 + along[1] * step1 + along[2] * step2 + along[3] * step3);
  }
};

XINV_INLINE bool is_shorter(Size a, Size b) { return larger(a, -a) < larger(b, -b); }
template <class T> XINV_INLINE T* address_in_lane(T* own, int lane) {
  return (T*)__shfl_sync(0xFFFFFFFFu, Size(own), lane, 32);
}
