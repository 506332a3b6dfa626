// Instructions that go from registers to registers. Approximate ones, such as ex2.approx, are computed accurately.
#pragma once
#include "machine.h"

// The operands are a, b and c, of type T.
#define FORMULA(NAME, RESULT, ...)                                                                  \
    HANDLER(NAME, [[maybe_unused]] auto a = t.get<T>(i, 1), b = t.get<T>(i, 2), c = t.get<T>(i, 3); \
            t.put<RESULT>(i, 0, RESULT(__VA_ARGS__)))

template <class T> Handler comparison(const char* name) {
    FORMULA("setp.eq", bool, a == b);
    FORMULA("setp.ne", bool, a < b || a > b);
    FORMULA("setp.lt", bool, a < b);
    FORMULA("setp.le", bool, a <= b);
    FORMULA("setp.gt", bool, a > b);
    FORMULA("setp.ge", bool, a >= b);
    if constexpr (is_float<T>) {
        FORMULA("setp.equ", bool, !(a < b || a > b));
        FORMULA("setp.neu", bool, a != b);
        FORMULA("setp.ltu", bool, !(a >= b));
        FORMULA("setp.leu", bool, !(a > b));
        FORMULA("setp.gtu", bool, !(a <= b));
        FORMULA("setp.geu", bool, !(a < b));
        FORMULA("setp.num", bool, a == a && b == b);
        FORMULA("setp.nan", bool, a != a || b != b);
    }
    return nullptr;
}

// A NaN loses to a number, and -0 is less than +0.
template <class T> T smaller(T a, T b) { return a < b || b != b || (a == b && std::signbit(a)) ? a : b; }
template <class T> T larger(T a, T b) { return a > b || b != b || (a == b && !std::signbit(a)) ? a : b; }

template <class T> Handler float_arithmetic(const char* name) {
    FORMULA("add", T, a + b);
    FORMULA("sub", T, a - b);
    FORMULA("mul", T, a * b);
    FORMULA("div", T, a / b);
    FORMULA("fma", T, std::fma(a, b, c));
    FORMULA("mad", T, std::fma(a, b, c));
    FORMULA("neg", T, -a);
    FORMULA("abs", T, std::fabs(a));
    FORMULA("min", T, smaller(a, b));
    FORMULA("max", T, larger(a, b));
    FORMULA("min.NaN", T, a != a || b != b ? NAN : smaller(a, b));
    FORMULA("max.NaN", T, a != a || b != b ? NAN : larger(a, b));
    FORMULA("copysign", T, std::copysign(b, a));
    FORMULA("rcp", T, 1 / a);
    FORMULA("sqrt", T, std::sqrt(a));
    FORMULA("rsqrt", T, 1 / std::sqrt(f64(a)));
    FORMULA("ex2", T, std::exp2(a));
    FORMULA("lg2", T, std::log2(a));
    FORMULA("sin", T, std::sin(a));
    FORMULA("cos", T, std::cos(a));
    FORMULA("tanh", T, std::tanh(a));
    FORMULA("testp.finite", bool, std::isfinite(a));
    FORMULA("testp.infinite", bool, std::isinf(a));
    FORMULA("testp.number", bool, a == a);
    FORMULA("testp.notanumber", bool, a != a);
    return comparison<T>(name);
}

inline u64 low_bits(u32 count) { return count >= 64 ? ~u64(0) : (u64(1) << count) - 1; }

template <class T> T extract_field(T a, u32 start, u32 length) {
    constexpr u32 bits = 8 * sizeof(T);
    u64 field = u64(start < bits ? a >> start : a < 0 ? -1 : 0) & low_bits(length);
    bool negative = std::is_signed_v<T> && length && length < bits && field >> (length - 1);
    return negative ? field | ~low_bits(length) : field;
}

inline u64 insert_field(u64 field, u64 into, u32 start, u32 length) {
    if (start >= 64) return into;
    u64 mask = low_bits(length) << start;
    return (into & ~mask) | (field << start & mask);
}

inline u32 permute_bytes(u64 bytes, u32 selectors) {
    u32 result = 0;
    for (int k = 0; k < 4; k++, selectors >>= 4) {
        s8 byte = bytes >> 8 * (selectors & 7);
        result |= u32(u8(selectors & 8 ? byte >> 7 : byte)) << 8 * k;
    }
    return result;
}

inline u64 look_up_bits(u64 a, u64 b, u64 c, u32 table) {
    u64 result = 0;
    for (int k = 0; k < 8; k++)
        if (table >> k & 1) result |= (k & 4 ? a : ~a) & (k & 2 ? b : ~b) & (k & 1 ? c : ~c);
    return result;
}

inline u64 reverse_bits(u64 a, int bits) {
    u64 result = 0;
    for (int k = 0; k < bits; k++) result = result << 1 | (a >> k & 1);
    return result;
}

inline int highest_bit(u64 a) { return a ? 63 - __builtin_clzl(a) : -1; }

// a + b, or a - b, with the carry flag taken in if asked. The flag is set if the instruction says .cc.
template <class U, int SIGN, bool TAKE, bool SET> U carrying(Thread& t, U a, U b) {
    __int128 exact = __int128(a) + SIGN * (__int128(b) + (TAKE ? t[CARRY] : 0));
    if (SET) t[CARRY] = exact != U(exact);
    return exact;
}

template <class T> Handler integer_arithmetic(const char* name) {
    constexpr u32 bits = 8 * sizeof(T);
    using U = std::make_unsigned_t<T>;
    using Long = std::conditional_t<std::is_signed_v<T>, s64, u64>;
    using Wide = std::conditional_t<(bits < 64), Long, std::conditional_t<std::is_signed_v<T>, __int128, __uint128_t>>;
    FORMULA("add", T, a + b);
    FORMULA("sub", T, a - b);
    FORMULA("mul.lo", T, u64(a) * u64(b));
    FORMULA("mul.hi", T, Wide(a) * b >> bits);
    FORMULA("mul.wide", Long, Long(a) * b);
    FORMULA("mad.lo", T, u64(a) * u64(b) + c);
    FORMULA("mad.hi", T, (Wide(a) * b >> bits) + c);
    FORMULA("mad.wide", Long, Long(a) * b + t.get<Long>(i, 3));
    FORMULA("div", T, b == 0 ? T(-1) : std::is_signed_v<T> && b == T(-1) ? -a : a / b);
    FORMULA("rem", T, b == 0 ? T(-1) : std::is_signed_v<T> && b == T(-1) ? 0 : a % b);
    FORMULA("neg", T, -a);
    FORMULA("abs", T, a < 0 ? -a : a);
    FORMULA("min", T, a < b ? a : b);
    FORMULA("max", T, a > b ? a : b);
    FORMULA("shr", T, t.get<u32>(i, 2) < bits ? a >> t.get<u32>(i, 2) : a < 0 ? -1 : 0);
    FORMULA("bfe", T, extract_field<T>(a, u8(b), u8(c)));
    FORMULA("bfind", u32, highest_bit(U(a < 0 ? ~a : a)));
    if constexpr (bits >= 32) {
        FORMULA("add.cc", T, carrying<U, 1, false, true>(t, a, b));
        FORMULA("addc", T, carrying<U, 1, true, false>(t, a, b));
        FORMULA("addc.cc", T, carrying<U, 1, true, true>(t, a, b));
        FORMULA("sub.cc", T, carrying<U, -1, false, true>(t, a, b));
        FORMULA("subc", T, carrying<U, -1, true, false>(t, a, b));
        FORMULA("subc.cc", T, carrying<U, -1, true, true>(t, a, b));
        FORMULA("mad.lo.cc", T, carrying<U, 1, false, true>(t, a * b, c));
        FORMULA("mad.hi.cc", T, carrying<U, 1, false, true>(t, Wide(a) * b >> bits, c));
        FORMULA("madc.lo.cc", T, carrying<U, 1, true, true>(t, a * b, c));
        FORMULA("madc.hi.cc", T, carrying<U, 1, true, true>(t, Wide(a) * b >> bits, c));
        FORMULA("madc.hi", T, carrying<U, 1, true, false>(t, Wide(a) * b >> bits, c));
    }
    if constexpr (std::is_unsigned_v<T>) {
        FORMULA("and", T, a & b);
        FORMULA("or", T, a | b);
        FORMULA("xor", T, a ^ b);
        FORMULA("not", T, ~a);
        FORMULA("cnot", T, !a);
        FORMULA("shl", T, t.get<u32>(i, 2) < bits ? u64(a) << t.get<u32>(i, 2) : 0);
        FORMULA("clz", u32, bits - 1 - highest_bit(a));
        FORMULA("bfind.shiftamt", u32, a ? bits - 1 - highest_bit(a) : -1);
        FORMULA("popc", u32, __builtin_popcountl(a));
        FORMULA("brev", T, reverse_bits(a, bits));
        FORMULA("bfi", T, insert_field(a, b, u8(c), t.get<u8>(i, 4)));
    }
    if constexpr (std::is_same_v<T, u32>) {
        FORMULA("prmt", T, permute_bytes(u64(b) << 32 | a, c));
        FORMULA("lop3", T, look_up_bits(a, b, c, t.get<u8>(i, 4)));
        FORMULA("shf.l.wrap", T, (u64(b) << 32 | a) << (c & 31) >> 32);
        FORMULA("shf.r.wrap", T, (u64(b) << 32 | a) >> (c & 31));
        FORMULA("shf.l.clamp", T, (u64(b) << 32 | a) << (c < 32 ? c : 32) >> 32);
        FORMULA("shf.r.clamp", T, (u64(b) << 32 | a) >> (c < 32 ? c : 32));
    }
    return comparison<T>(name);
}

inline Handler logic(const char* name) {
    using T = bool;
    FORMULA("and", T, a && b);
    FORMULA("or", T, a || b);
    FORMULA("xor", T, a != b);
    FORMULA("not", T, !a);
    return nullptr;
}

// Conversions round in the mode that the scheduler has set, to a whole number if the name says so.
template <class To, class T> Handler conversion(const char* name) {
    if constexpr (is_float<To>) {
        FORMULA("cvt", To, a);
        if constexpr (std::is_same_v<To, T>) FORMULA("cvt.whole", To, rint(a));
    } else if constexpr (is_float<T>) {
        using Limits = std::numeric_limits<To>;
        // A NaN becomes 0, but the top bit alone if either type has 64 bits.
        constexpr To of_nan = sizeof(T) == 8 || sizeof(To) == 8 ? To(u64(1) << (8 * sizeof(To) - 1)) : 0;
        FORMULA("cvt.whole", To,
                a != a                                ? of_nan
                : rint(f64(a)) >= f64(Limits::max()) ? Limits::max()
                : rint(f64(a)) <= f64(Limits::min()) ? Limits::min()
                                                      : To(rint(f64(a))));
    } else {
        using Limits = std::numeric_limits<To>;
        FORMULA("cvt", To,
                !i.saturate                     ? To(a)
                : __int128(a) > Limits::max() ? Limits::max()
                : __int128(a) < Limits::min() ? Limits::min()
                                                : To(a));
    }
    return nullptr;
}
