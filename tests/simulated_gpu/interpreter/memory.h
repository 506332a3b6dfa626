// Loads, stores and atomics, each checked. Operands 0 to 3 are values, and the address is operand 4 plus operand 5.
#pragma once
#include "machine.h"

inline u8* locate_global(Block& block, u64 address, u64 bytes) {
    for (const Region& region : block.known_regions)
        if (address >= region.start && address + bytes <= region.end) return (u8*)address;
    Region found;
    if (!block.launch.find_region(address, bytes, &found)) throw Fault{"illegal address"};
    block.known_regions.push_back(found);
    return (u8*)address;
}

inline u8* locate(Thread& t, const Instruction& i, u64 bytes, bool reads, bool writes) {
    Launch& launch = t.block->launch;
    u64 address = t[i.operands[4]] + t[i.operands[5]];
    u64 space = i.space ? i.space : address >> SPACE_SHIFT;
    if (address & (bytes - 1)) throw Fault{"misaligned address"};
    u64 offset = i.space ? u32(address) : address ^ space << SPACE_SHIFT;
    switch (space) {
        case GLOBAL:
            launch.bytes_read += reads * bytes;
            launch.bytes_written += writes * bytes;
            return locate_global(*t.block, address, bytes);
        case SHARED:
            if (offset + bytes > launch.shared_bytes) throw Fault{"illegal address in shared memory"};
            return t.block->shared.data() + offset;
        case LOCAL:
            if (offset + bytes > launch.local_bytes) throw Fault{"illegal address in local memory"};
            return (u8*)(t.registers + launch.registers) + offset;
        case PARAMETER:
            if (offset + bytes > launch.parameter_bytes || writes) throw Fault{"illegal address in the parameters"};
            return launch.parameters + offset;
    }
    throw Fault{"illegal address"};
}

template <class T> Handler transfer(const char* name) {
    HANDLER("ld", T* from = (T*)locate(t, i, sizeof(T) * i.width, true, false);
            for (int k = 0; k < i.width; k++) t.put<T>(i, k, from[k]));
    HANDLER("st", T* to = (T*)locate(t, i, sizeof(T) * i.width, false, true);
            for (int k = 0; k < i.width; k++) to[k] = t.get<T>(i, k));
    return nullptr;
}

// One thread runs at a time, so nothing more is needed to make these atomic.
#define ATOMIC(NAME, ...)                                                                            \
    HANDLER("atom." NAME, T* place = (T*)locate(t, i, sizeof(T), true, true); T old = *place;        \
            [[maybe_unused]] T b = t.get<T>(i, 1), c = t.get<T>(i, 2); *place = __VA_ARGS__; t.put<T>(i, 0, old))

template <class T> Handler atomic(const char* name) {
    if constexpr (std::is_same_v<T, f32>) {
        ATOMIC("add", Thread::flushed(Thread::flushed(old) + Thread::flushed(b)));
    } else {
        ATOMIC("add", old + b);
    }
    if constexpr (!is_float<T>) {
        ATOMIC("min", old < b ? old : b);
        ATOMIC("max", old > b ? old : b);
    }
    if constexpr (std::is_unsigned_v<T>) {
        ATOMIC("exch", b);
        ATOMIC("cas", old == b ? c : old);
        ATOMIC("and", old & b);
        ATOMIC("or", old | b);
        ATOMIC("xor", old ^ b);
        ATOMIC("inc", old >= b ? 0 : old + 1);
        ATOMIC("dec", old == 0 || old > b ? b : old - 1);
    }
    return nullptr;
}
