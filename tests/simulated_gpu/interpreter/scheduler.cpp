// Runs a grid: block after block, and each thread until it exits or has to wait.
#include <xmmintrin.h>

#include "meetings.h"

// All exceptions masked, rounding to nearest, and no flushing, whatever the calling thread has set.
constexpr u32 IEEE_MODE = 0x1f80;
constexpr int ROUNDING_SHIFT = 13;

static void run_until_it_waits(Thread& t) {
    u64* executed = t.block->launch.executed;
    while (t.state == RUNNING) {
        const Instruction& i = *t.next++;
        executed[i.opcode]++;
        if ((t[i.guard] != 0) == i.negated_guard) continue;
        if (i.rounding) _mm_setcsr(IEEE_MODE | i.rounding << ROUNDING_SHIFT);
        i.run(t, i);
        if (i.rounding) _mm_setcsr(IEEE_MODE);
    }
}

class Scheduler {
    Launch& launch;
    Block block;
    std::vector<Thread> threads;
    // A thread that exits hands on its registers, so a kernel whose threads never wait needs one set.
    std::vector<u64*> spare_frames, all_frames;

    u64* take_frame() {
        if (!spare_frames.empty()) {
            u64* frame = spare_frames.back();
            spare_frames.pop_back();
            return frame;
        }
        u64* frame = new u64[launch.registers + launch.local_bytes / 8 + 1];
        all_frames.push_back(frame);
        memcpy(frame, launch.initial_registers, 8 * launch.registers);
        memset(frame + launch.registers, GARBAGE, launch.local_bytes);
        return frame;
    }

    void start(Thread& t, u32 number) {
        t = {take_frame(), launch.code, &block, RUNNING, NOTHING};
        t[LANE] = number % 32;
        t[WARP] = number / 32;
        u64 block_number = launch.current_block;
        for (int axis = 0; axis < 3; axis++) {
            t[NTID + axis] = launch.block[axis];
            t[NCTAID + axis] = launch.grid[axis];
            t[TID + axis] = number % launch.block[axis];
            t[CTAID + axis] = block_number % launch.grid[axis];
            number /= launch.block[axis];
            block_number /= launch.grid[axis];
        }
    }

    void run_warp(u32 first) {
        u32 lanes = threads.size() - first < 32 ? threads.size() - first : 32;
        do {
            for (u32 number = first; number < first + lanes; number++) {
                Thread& t = threads[number];
                if (t.state == UNSTARTED) start(t, number);
                if (t.state != RUNNING) continue;
                launch.current_thread = number;
                run_until_it_waits(t);
                if (t.state == EXITED) spare_frames.push_back(t.registers);
            }
        } while (hold_warp_meetings(&threads[first], lanes));
    }

    void run_block() {
        block.shared.assign(launch.shared_bytes, GARBAGE);
        for (Thread& t : threads) t.state = UNSTARTED;
        while (true) {
            for (u32 first = 0; first < threads.size(); first += 32) run_warp(first);
            u32 waiting = 0;
            while (waiting < threads.size() && threads[waiting].state == EXITED) waiting++;
            if (waiting == threads.size()) return;
            launch.current_thread = waiting;
            hold_barrier(threads, threads[waiting]);
        }
    }

public:
    explicit Scheduler(Launch& launch)
        : launch(launch), block{launch}, threads(launch.block[0] * launch.block[1] * launch.block[2]) {}

    ~Scheduler() {
        for (u64* frame : all_frames) delete[] frame;
    }

    void run() {
        u64 blocks = u64(launch.grid[0]) * launch.grid[1] * launch.grid[2];
        try {
            for (launch.current_block = 0; launch.current_block < blocks; launch.current_block++) run_block();
        } catch (Fault fault) {
            launch.fault = fault.message;
            launch.fault_instruction = threads[launch.current_thread].next - 1 - launch.code;
        }
    }
};

extern "C" void run_grid(Launch* launch) {
    u32 callers_mode = _mm_getcsr();
    _mm_setcsr(IEEE_MODE);
    Scheduler(*launch).run();
    _mm_setcsr(callers_mode);
}
