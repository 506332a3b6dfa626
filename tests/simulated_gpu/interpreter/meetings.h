// Instructions at which threads wait for each other.
// Operands: 0 the result, 1 the value, 2 and 3 a shuffle's lane and limits (or a barrier's number),
// 4 the member mask, 5 whether a shuffle's source was in range.
#pragma once
#include "machine.h"

#define MEETING(NAME, STATE, KIND) HANDLER(NAME, t.state = STATE; t.meeting = KIND)

inline Handler meeting(const char* name, bool is_signed) {
    MEETING("bar", AT_BARRIER, NOTHING);
    MEETING("bar.red.and", AT_BARRIER, ALL);
    MEETING("bar.red.or", AT_BARRIER, ANY);
    MEETING("bar.red.popc", AT_BARRIER, COUNT);
    MEETING("bar.warp", AT_WARP_MEETING, NOTHING);
    MEETING("shfl.idx", AT_WARP_MEETING, INDEX);
    MEETING("shfl.up", AT_WARP_MEETING, UP);
    MEETING("shfl.down", AT_WARP_MEETING, DOWN);
    MEETING("shfl.bfly", AT_WARP_MEETING, BUTTERFLY);
    MEETING("vote.all", AT_WARP_MEETING, ALL);
    MEETING("vote.any", AT_WARP_MEETING, ANY);
    MEETING("vote.uni", AT_WARP_MEETING, UNIFORM);
    MEETING("vote.ballot", AT_WARP_MEETING, BALLOT);
    MEETING("redux.add", AT_WARP_MEETING, SUM);
    MEETING("redux.and", AT_WARP_MEETING, AND);
    MEETING("redux.or", AT_WARP_MEETING, OR);
    MEETING("redux.xor", AT_WARP_MEETING, XOR);
    if (is_signed) {
        MEETING("redux.min", AT_WARP_MEETING, MIN);
        MEETING("redux.max", AT_WARP_MEETING, MAX);
    }
    MEETING("redux.min", AT_WARP_MEETING, UMIN);
    MEETING("redux.max", AT_WARP_MEETING, UMAX);
    return nullptr;
}

// Of the instruction at which the thread waits.
inline u32 operand(const Thread& t, int number) { return t.get<u32>(t.next[-1], number); }

inline void resume(Thread& t, u32 result) {
    t.put<u32>(t.next[-1], 0, result);
    t.state = RUNNING;
}

#define FOR_LANES(lane, mask) for (u32 left = mask, lane; left && (lane = __builtin_ctz(left), true); left &= left - 1)

inline void shuffle(Thread* warp, u32 members) {
    u32 values[32];
    FOR_LANES(lane, members) values[lane] = operand(warp[lane], 1);
    FOR_LANES(lane, members) {
        Thread& t = warp[lane];
        int own = lane, b = operand(t, 2) & 31, clamp = operand(t, 3) & 31, segment = operand(t, 3) >> 8 & 31;
        int limit = (own & segment) | (clamp & ~segment);
        int source = t.meeting == UP          ? own - b
                     : t.meeting == DOWN      ? own + b
                     : t.meeting == BUTTERFLY ? own ^ b
                                              : (own & segment) | (b & ~segment);
        bool in_range = t.meeting == UP ? source >= limit : source <= limit;
        if (!in_range) source = own;
        t.put<bool>(t.next[-1], 5, in_range);
        resume(t, members >> source & 1 ? values[source] : u32(GARBAGE_WORD));
    }
}

class Reduction {
    Meeting kind;
    u32 total = 0, members = 0, true_members = 0;

public:
    explicit Reduction(Meeting kind) : kind(kind) {}

    void add(u32 x, u32 lane) {
        true_members += x != 0;
        if (kind == BALLOT) total |= u32(x != 0) << lane;
        else if (!members) total = x;
        else if (kind == SUM) total += x;
        else if (kind == AND) total &= x;
        else if (kind == OR) total |= x;
        else if (kind == XOR) total ^= x;
        else if (kind == MIN ? s32(x) < s32(total) : kind == MAX ? s32(x) > s32(total) : kind == UMIN ? x < total : x > total)
            total = x;
        members++;
    }

    u32 result() const {
        if (kind == ALL) return true_members == members;
        if (kind == ANY) return true_members > 0;
        if (kind == UNIFORM) return true_members == members || true_members == 0;
        return kind == COUNT ? true_members : total;
    }
};

// Lets every group whose members have all arrived go on. Lanes that have exited are not waited for.
inline bool hold_warp_meetings(Thread* warp, u32 lanes) {
    u32 alive = 0, waiting = 0;
    for (u32 lane = 0; lane < lanes; lane++) {
        alive |= u32(warp[lane].state != EXITED) << lane;
        waiting |= u32(warp[lane].state == AT_WARP_MEETING) << lane;
    }
    bool held = false;
    while (waiting) {
        u32 first = __builtin_ctz(waiting), mask = operand(warp[first], 4), arrived = 0;
        Meeting kind = warp[first].meeting;
        if (!(mask >> first & 1)) throw Fault{"a lane is not in its own member mask"};
        FOR_LANES(lane, waiting & mask) arrived |= u32(warp[lane].meeting == kind && operand(warp[lane], 4) == mask) << lane;
        waiting &= ~arrived;
        if (arrived != (mask & alive)) continue;
        held = true;
        if (kind >= INDEX && kind <= BUTTERFLY) {
            shuffle(warp, arrived);
        } else {
            Reduction reduction(kind);
            FOR_LANES(lane, arrived) reduction.add(operand(warp[lane], 1), lane);
            FOR_LANES(lane, arrived) resume(warp[lane], reduction.result());
        }
    }
    return held;
}

// Called when no thread can run. `first` is one that has not exited.
inline void hold_barrier(std::vector<Thread>& threads, const Thread& first) {
    Reduction reduction(first.meeting);
    for (Thread& t : threads) {
        if (t.state == EXITED) continue;
        if (t.state != AT_BARRIER || t.meeting != first.meeting || operand(t, 2) != operand(first, 2))
            throw Fault{"deadlock: threads wait for each other in different places"};
        reduction.add(operand(t, 1), 0);
    }
    for (Thread& t : threads)
        if (t.state != EXITED) resume(t, reduction.result());
}
