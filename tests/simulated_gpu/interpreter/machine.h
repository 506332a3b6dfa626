// The state of a running kernel. ptx/program.py lays out Instruction and Launch in the same way.
#pragma once
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s8 = int8_t;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f16 = _Float16;
using f32 = float;
using f64 = double;

template <class T> constexpr bool is_float = std::is_floating_point_v<T> || std::is_same_v<T, f16>;
template <class T> using Computed = std::conditional_t<std::is_same_v<T, f16>, f32, T>;

constexpr u8 GARBAGE = 0x7b;
constexpr u64 GARBAGE_WORD = 0x0101010101010101 * GARBAGE;

// A generic address has its space in its top byte, where a host address has zero.
enum Space : u8 { GLOBAL, SHARED, LOCAL, PARAMETER };
constexpr int SPACE_SHIFT = 56;

// Registers come in this order: these, then constants and the kernel's own.
enum Special { SINK, TID, NTID = TID + 3, CTAID = NTID + 3, NCTAID = CTAID + 3, LANE = NCTAID + 3, WARP, CARRY };

struct Thread;
struct Instruction;
using Handler = void (*)(Thread&, const Instruction&);

struct Instruction {
    Handler run;
    u32 operands[6];  // numbers of registers; constants have registers too
    u32 guard;
    u16 opcode;  // which counter it adds to
    u8 negated_guard, rounding, flush, saturate, space, width;
};

struct Region {
    u64 start, end;
};

struct Launch {
    const Instruction* code;
    const u64* initial_registers;
    u64 registers, local_bytes, shared_bytes, parameter_bytes;
    u8* parameters;
    bool (*find_region)(u64 address, u64 bytes, Region* found);
    u32 grid[3], block[3];
    u64* executed;
    u64 bytes_read, bytes_written;
    const char* fault;
    u64 fault_instruction, current_thread, current_block;
};

struct Fault {
    const char* message;
};

struct Block {
    Launch& launch;
    std::vector<u8> shared;
    std::vector<Region> known_regions;
};

enum State { UNSTARTED, RUNNING, AT_WARP_MEETING, AT_BARRIER, EXITED };

// What the threads that meet compute together.
enum Meeting { NOTHING, INDEX, UP, DOWN, BUTTERFLY, ALL, ANY, UNIFORM, BALLOT, COUNT, SUM, MIN, MAX, UMIN, UMAX, AND, OR, XOR };

struct Thread {
    u64* registers;  // the thread's local memory follows them
    const Instruction* next;
    Block* block;
    State state;
    Meeting meeting;

    u64& operator[](u32 number) { return registers[number]; }

    template <class T> static T flushed(T x) {
        return std::fabs(x) < std::numeric_limits<T>::min() ? std::copysign(T(0), x) : x;
    }

    template <class T> Computed<T> get(const Instruction& i, int operand) const {
        u64 bits = registers[i.operands[operand]];
        if constexpr (is_float<T>) {
            T x;
            memcpy(&x, &bits, sizeof x);
            return i.flush ? flushed<Computed<T>>(x) : x;
        } else {
            return T(bits);
        }
    }

    template <class T> void put(const Instruction& i, int operand, T x) {
        u64 bits = 0;
        if constexpr (is_float<T>) {
            if (i.flush) x = flushed<Computed<T>>(x);
            if (i.saturate) x = x > 1 ? T(1) : x > 0 ? x : T(0);
            memcpy(&bits, &x, sizeof x);
        } else {
            bits = x;
        }
        registers[i.operands[operand]] = bits;
    }
};

// Inside a function that looks up `name`: returns a handler with this body if the name matches.
#define HANDLER(NAME, ...) \
    if (!strcmp(name, NAME)) return [](Thread& t, const Instruction& i) { __VA_ARGS__; }
