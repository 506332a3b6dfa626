// Finds the function that carries out an instruction, from its name and types.
#include "arithmetic.h"
#include "meetings.h"
#include "memory.h"

// These do the same for every type, because a register is cut to size when it is read.
static Handler untyped(const char* name) {
    HANDLER("mov", t[i.operands[0]] = t[i.operands[1]]);
    HANDLER("selp", t[i.operands[0]] = t[i.operands[t.get<bool>(i, 3) ? 1 : 2]]);
    HANDLER("bra", t.next = t.block->launch.code + t[i.operands[0]]);
    HANDLER("exit", t.state = EXITED);
    HANDLER("nop", );
    HANDLER("trap", throw Fault{"trap"});
    HANDLER("unknown", throw Fault{"unknown instruction"});
    // A lane runs by itself until it meets others, which is one of the schedules that a device may choose.
    HANDLER("activemask", t[i.operands[0]] = u64(1) << t[LANE]);
    return nullptr;
}

template <class Visit> static Handler with_type(const char* type, Visit visit) {
#define TYPE(T) if (!strcmp(type, #T)) return visit(T())
    TYPE(u8); TYPE(u16); TYPE(u32); TYPE(u64);
    TYPE(s8); TYPE(s16); TYPE(s32); TYPE(s64);
    TYPE(f16); TYPE(f32); TYPE(f64);
    return nullptr;
}

template <class T> static Handler typed(const char* name, const char* source_type) {
    if (!strncmp(name, "cvt", 3))
        return with_type(source_type, [&](auto source) { return conversion<T, decltype(source)>(name); });
    if constexpr (!is_float<T>)
        if (Handler found = transfer<T>(name)) return found;
    if constexpr (sizeof(T) == 1) return nullptr;
    else if (Handler found = atomic<T>(name)) return found;
    else if constexpr (is_float<T>) return float_arithmetic<T>(name);
    else return integer_arithmetic<T>(name);
}

extern "C" Handler find_handler(const char* name, const char* type, const char* source_type) {
    if (Handler found = untyped(name)) return found;
    if (Handler found = meeting(name, type[0] == 's')) return found;
    if (!strcmp(type, "pred")) return logic(name);
    return with_type(type, [&](auto value) { return typed<decltype(value)>(name, source_type); });
}
